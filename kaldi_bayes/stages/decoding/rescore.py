"""The stages `rescore` and `adapt-online`: a decode directory in, a decode directory out."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.corpus import CorpusSpec
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.experiment.lang_dir import GraphDir, LangDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.experiment.transform_dir import TransformDir
from kaldi_bayes.hmm.search import Beams
from kaldi_bayes.jobs import choose_num_jobs, claim, scratch_of
from kaldi_bayes.online.stepped import Stepped
from kaldi_bayes.options import Options, pick
from kaldi_bayes.recognition.learners import blocks_of, new_learner
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.decoding import SurveyOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.online import OnlineOptions, OnlineStageOptions, QuasiBayesOptions
from kaldi_bayes.settings.priors import RefineOptions
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.settings.stages import DecodeAgainOptions, RescoreStageOptions
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.speaker.profile import Profile
from kaldi_bayes.stages.decoding import states
from kaldi_bayes.stages.decoding.gathering import Gathering
from kaldi_bayes.stages.decoding.job import WORK, PassSpec, Preset
from kaldi_bayes.stages.decoding.results import clean_up, write_results
from kaldi_bayes.stages.decoding.sources import Sources
from kaldi_bayes.stages.decoding.voices import surveyed
from kaldi_bayes.stages.scoring.recipe_script import RecipeScript
from kaldi_bayes.stages.scoring.summary import check_scorable, score_and_compare
from kaldi_bayes.stages.steps import Steps

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Rescoring(Preset):
    name = "rescore"

    options: RescoreOptions
    extras: tuple[Options, ...]
    block: str

    def blocks(self, system: System, transformed: bool) -> Callable[[], Block]:
        method = system.method(self.options, transformed, self.extras)
        return blocks_of(self.block, method, self.extras)


def rescore(
    lang_dir: Path,
    data_dir: Path,
    in_dir: Path,
    out_dir: Path,
    options: RescoreOptions,
    stage: RescoreStageOptions,
    decode: DecodeAgainOptions,
    jobs: JobOptions,
    *extras: Options,
) -> None:
    """Write the lattices of `in_dir`, rescored, to `out_dir`, and score them.

    `extras` are the options of particular methods and blocks.
    """
    preset = _Rescoring(options, extras, stage.block)
    _run((lang_dir, data_dir, in_dir, out_dir), preset, stage, (decode, jobs, *extras))


@dataclass(frozen=True)
class _Online(Preset):
    name = "adapt_online"

    options: OnlineOptions
    extras: tuple[Options, ...]

    def blocks(self, system: System, transformed: bool) -> Callable[[], Block]:
        learner = new_learner(system, transformed, (self.options, *self.extras))
        return partial(Stepped, learner, self.options)


def adapt_online(
    lang_dir: Path,
    data_dir: Path,
    in_dir: Path,
    out_dir: Path,
    stage: OnlineStageOptions,
    speakers: SpeakerOptions,
    decode: DecodeAgainOptions,
    jobs: JobOptions,
    *options: Options,
) -> None:
    """Write the lattices of `in_dir`, each rescored by its speaker's model so far, to `out_dir`."""
    main = pick(options, OnlineOptions)
    if main.supervision == "lattice" and not (speakers.ali_dir or speakers.enrol_data):
        needs = "It needs --supervision=1best, or --ali-dir, or --enrol-data"
        for name in ("alignment", "band"):
            main.warn_if_given(name, f"on a lattice of several paths. {needs}")
    given, occs = pick(options, QuasiBayesOptions), DecodeDir(out_dir).parent / "final.occs"
    paths = lang_dir, data_dir, in_dir, out_dir, given.hyperparameters or occs
    _run(paths, _Online(main, options), stage, (speakers, decode, jobs))


def _run(
    paths: tuple[Path, ...],
    preset: _Rescoring | _Online,
    stage: RescoreStageOptions | OnlineStageOptions,
    given: tuple[Options, ...],
) -> None:
    """The `paths` are the command's four, and then any more files that the preset reads."""
    options, speakers = preset.options, pick(given, SpeakerOptions)
    decode, jobs = pick(given, DecodeAgainOptions), pick(given, JobOptions)
    lang, data, first_pass = LangDir(paths[0]), DataDir(paths[1]), DecodeDir(paths[2])
    system = System((out := DecodeDir(paths[3])).parent)
    transforms = None if stage.transform_dir is None else TransformDir(stage.transform_dir)
    check_separate(out, lang, data, first_pass, transforms, speakers.resume_from)
    check_separate(out, speakers.ali_dir, speakers.enrol_data, speakers.enrol_ali_dir)
    lang.check_exists()
    if not stage.skip_scoring:
        check_scorable(data, lang)
    elif jobs.stage > 0:
        log.warning("--stage=%d and --skip-scoring leave nothing to do.", jobs.stage)
    if jobs.stage <= 0:
        system = system.checked(lang, first_pass)
        block = preset.blocks(system, transforms is not None)()
        groups, again = data.groups(speakers.groups), None
        earlier = states.check_supervision(block, speakers, groups)
        if decode.decode_again:
            if not block.can_decode:
                raise InputError(f"--method={options.method} has no transform to decode again with")
            (graph := GraphDir(lang.path)).check_model(system.path, system.model)
            beams = decode.decode_beam, decode.max_active, decode.lattice_beam
            again = graph, Beams(options.acwt, *beams)
        usual, scratch = len(first_pass.archives), scratch_of(out.path)
        corpus = CorpusSpec.prepare(data, system, transforms, scratch)
        sources = Sources.prepare(corpus, first_pass, speakers, scratch)
        sources.check(jobs, stage.max_failed)
        if isinstance(preset, _Rescoring) and preset.options.listens(transforms is not None):
            alone = preset.block in ("utterance", "incremental")
            sources = replace(sources, listens=True, by_utterance=alone)
        inputs = *sources.inputs, *system.inputs, *paths[4:]
        steps = Steps(out.path, jobs, choose_num_jobs(jobs, len(groups), usual), inputs)
        is_open = transforms is None and speakers.groups is None  # Either says who is who.
        if isinstance(block, Profile) and isinstance(stage, RescoreStageOptions) and is_open:
            claim(out.path)
            survey = SurveyOptions(stage.find_voices, cut_seconds=0.0)
            sources = surveyed(sources, survey, steps, out / WORK)
            steps = steps.reading(*sources.layout_files)
        mode = RefineOptions.read_with
        if isinstance(preset, _Rescoring) and mode.holds(method=options.method, block=preset.block):
            how = options.acwt, preset.options.si_weight, preset.block == "utterance"
            sources = Gathering(sources, *how).refined(pick(given, RefineOptions), steps)
        steps = steps.reading(graph.graph_file) if again else steps
        spec = PassSpec(preset, sources, out, block.has_transforms, again)
        write_results(spec, steps, stage.max_failed, earlier)
        clean_up(out)
    if not stage.skip_scoring:
        score_and_compare(RecipeScript(data, lang, out, jobs.cmd), first_pass)
