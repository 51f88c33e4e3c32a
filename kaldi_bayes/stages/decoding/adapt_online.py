"""The `adapt-online` stage: adapt the model itself as each speaker goes on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.online.stepped import Stepped
from kaldi_bayes.options import Options, pick
from kaldi_bayes.recognition.learners import new_learner
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.online import OnlineOptions, OnlineStageOptions, QuasiBayesOptions
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.settings.stages import DecodeAgainOptions
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.stages.decoding.job import Preset
from kaldi_bayes.stages.decoding.passes import run_pass


@dataclass(frozen=True)
class _Online(Preset):
    name = "adapt_online"

    options: OnlineOptions
    extras: tuple[Options, ...]

    def blocks(self, system: System, transformed: bool) -> Callable[[], Block]:
        learner = new_learner(system, transformed, (self.options, *self.extras))
        return partial(Stepped, learner, self.options)

    def inputs(self, system: System) -> list[Path]:
        given = pick(self.extras, QuasiBayesOptions).hyperparameters
        return [*system.inputs, given or system.path / "final.occs"]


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
    preset = _Online(main, options)
    directories = LangDir(lang_dir), DataDir(data_dir), DecodeDir(in_dir), DecodeDir(out_dir)
    run_pass(*directories, preset, main, stage, speakers, decode, jobs)
