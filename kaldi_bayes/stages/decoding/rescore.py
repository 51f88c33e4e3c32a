"""The `rescore` stage: adapt with a prior over transforms."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.lang_dir import LangDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.online.blocks import blocks_of
from kaldi_bayes.options import Options, pick
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.priors import RefineOptions
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.settings.stages import DecodeAgainOptions, RescoreStageOptions
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.stages.decoding.job import Preset
from kaldi_bayes.stages.decoding.passes import run_pass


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
    speakers = pick(extras, SpeakerOptions)
    directories = LangDir(lang_dir), DataDir(data_dir), DecodeDir(in_dir), DecodeDir(out_dir)
    refines = RefineOptions.read_with.holds(method=options.method, block=stage.block)
    refine = pick(extras, RefineOptions) if refines else None
    run_pass(*directories, preset, options, stage, speakers, decode, jobs, refine)
