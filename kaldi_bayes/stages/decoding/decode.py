"""The `decode` stage: check the inputs, run its steps, and score."""

import logging
from dataclasses import replace
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.archives import AliDir, index_job_archives
from kaldi_bayes.experiment.corpus import CorpusSpec
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.directory import check_separate
from kaldi_bayes.experiment.lang_dir import GraphDir, LangDir
from kaldi_bayes.experiment.readiness import check_ready
from kaldi_bayes.jobs import choose_num_jobs, claim, split_speakers
from kaldi_bayes.recognition.decoding import SpeakerDecoder, system_for
from kaldi_bayes.recognition.survey import LONGEST_PIECE
from kaldi_bayes.settings.decoding import (
    DecodeOptions,
    DecodeStageOptions,
    ProfileOptions,
    SearchOptions,
    SurveyOptions,
)
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.priors import RefineOptions
from kaldi_bayes.settings.scoring import WeightOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions, SpeakerOptions
from kaldi_bayes.stages.decoding.gathering import Gathering
from kaldi_bayes.stages.decoding.job import FOUND, SEARCHED, WORK, Decoding, PassSpec, search_job
from kaldi_bayes.stages.decoding.results import clean_up, write_results
from kaldi_bayes.stages.decoding.sources import Sources
from kaldi_bayes.stages.decoding.states import check_supervision
from kaldi_bayes.stages.decoding.voices import surveyed
from kaldi_bayes.stages.scoring.recipe_script import RecipeScript
from kaldi_bayes.stages.scoring.summary import check_scorable, conclude_decode
from kaldi_bayes.stages.steps import Steps
from kaldi_bayes.stages.training.labelling import Labelling

log = logging.getLogger(__name__)

_SEARCH, _RESCORING = 2, 4  # the last step of each, as Kaldi's script numbers them
_JOB_FRAMES = 6000  # Unless --nj asks for it, less speech is not worth a job of its own.
_UNEVEN = 1.25  # Jobs share speakers if one would otherwise have this many times its part.


def decode(
    graph_dir: Path,
    data_dir: Path,
    decode_dir: Path,
    beams: SearchOptions,
    stage: DecodeStageOptions,
    weights: WeightOptions,
    survey: SurveyOptions,
    profiles: ProfileOptions,
    options: DecodeOptions,
    speakers: SpeakerModelOptions,
    refine: RefineOptions,
    jobs: JobOptions,
) -> None:
    """Write `decode_dir` as `steps/decode_fmllr.sh` does, and score it."""
    graph, data, out = GraphDir(graph_dir), DataDir(data_dir), DecodeDir(decode_dir)
    given = None if stage.si_dir is None else DecodeDir(stage.si_dir)
    check_separate(
        out, graph, data, given, profiles.resume_from, profiles.enrol_data, profiles.lang
    )
    if not stage.skip_scoring:
        check_scorable(data, graph, scoring_opts=stage.scoring_opts)
    elif jobs.stage > _RESCORING:
        log.warning("--stage=%d and --skip-scoring leave nothing to do.", jobs.stage)
    if jobs.stage <= _RESCORING:
        system = system_for(out.parent, graph, options, given)
        decoder = SpeakerDecoder(system, graph, beams, options, speakers)
        if jobs.stage > 0 and not (out / WORK).is_dir():
            raise InputError(
                f"--stage={jobs.stage} needs the results of earlier steps, which only an "
                f"unfinished run leaves in {out}. Use --stage=0."
            )
        _write(decoder, data, given, out, survey, profiles, refine, jobs, stage.max_failed)
    script = RecipeScript(data, graph, out, jobs.cmd, stage.scoring_opts)
    conclude_decode(script, given, stage.skip_scoring, weights)
    if jobs.stage <= _RESCORING:  # Last, so that a run which is killed as it scores keeps it.
        clean_up(out)


def _write(
    decoder: SpeakerDecoder,
    data: DataDir,
    given: DecodeDir | None,
    out: DecodeDir,
    survey: SurveyOptions,
    profiles: ProfileOptions,
    refine: RefineOptions,
    jobs: JobOptions,
    max_failed: float,
) -> None:
    """Check the inputs, and only then write the lattices, transforms and states."""
    system, work, lang = decoder.system, out / WORK, profiles.lang and LangDir(profiles.lang)
    options = profiles.recast(SpeakerOptions, enrol_ali_dir=work / "enrol" if lang else None)
    sources = Sources(
        CorpusSpec(data, system, None), None, options, listens=decoder.options.environment
    )
    earlier = check_supervision(decoder.new_speaker(), options, data.spk2utt)
    if lang and (enrolment := sources.enrolment):
        system.checked(lang)
        if not enrolment.data.has_text:
            raise InputError(f"{enrolment.data} has no transcripts (text) to enrol on")
    check_ready(sources.corpus, jobs, max_failed)
    count = _job_count(data, jobs)
    inputs = *sources.inputs, *system.inputs, decoder.final_model, decoder.graph_dir.graph_file
    steps = Steps(out.path, jobs, count, (*inputs, *earlier))

    claim(out.path)
    work.mkdir(exist_ok=True)
    sources = surveyed(sources, survey, steps, work)
    steps = steps.reading(*sources.layout_files)
    if lang and enrolment:
        names = tuple(name for name in enrolment.data.spk2utt if name in data.spk2utt)
        Labelling(enrolment, lang, work / "enrol", names).run("enrol", steps, max_failed)
        sources = replace(sources, enrol_alignments=AliDir(work / "enrol").index(work))
    if given is not None:
        sources = replace(sources, lattices=given.index(work))
        check_ready(sources.corpus, jobs, 1, lattices=sources.lattices)
    gathering = Gathering(sources, decoder.beams.acwt, decoder.options.si_weight, decoder=decoder)
    sources = gathering.refined(refine, steps)
    if sources.corpus.system is not system:
        decoder = replace(decoder, system=sources.corpus.system)
    spec = PassSpec(Decoding(decoder), sources, out, True, keeps_any=jobs.stage > _SEARCH)
    if _must_share(sources, count):
        if not (spec.keeps_any and (work / "found.1").exists()):
            search = steps.reading(*decoder.system.inputs)
            pieces = sum(map(len, sources.voices.values()))
            search.run("search", search_job, spec, [work / SEARCHED], pieces)
        spec = replace(spec, searched=index_job_archives(work, SEARCHED, FOUND, work))
    write_results(spec, steps, max_failed, earlier)


def _job_count(data: DataDir, jobs: JobOptions) -> int:
    """Return the number of jobs. A long utterance has work for several, until it is rescored."""
    lengths = data.known_lengths.values()
    parts = len(data.utterances) + sum(frames // LONGEST_PIECE for frames in lengths)
    parts = parts if jobs.nj else min(parts, sum(lengths) // _JOB_FRAMES)
    return choose_num_jobs(jobs, max(parts, len(data.spk2utt)))


def _must_share(sources: Sources, count: int) -> bool:
    """Say whether whole speakers would leave some of the jobs idle for long."""
    sizes = {label: sum(map(len, own.values())) for label, own in sources.by_label.items()}
    if count > len(sizes):
        return any(sizes.values())
    shares = split_speakers(sources.groups, count)
    most = max(sum(sizes[label] for label in labels) for labels in shares)
    return most * count > _UNEVEN * sum(sizes.values())
