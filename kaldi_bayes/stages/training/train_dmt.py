"""The `train-dmt` stage."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.decode_dir import DecodeDir
from kaldi_bayes.experiment.system import DMAP_PRIORS, DMTS, System, install
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.io.container import prefixed, within
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.settings.training import (
    BlockOptions,
    CriterionOptions,
    DmtOptions,
    NewPriorOptions,
)
from kaldi_bayes.stages.training.data import TrainingBlock
from kaldi_bayes.stages.training.map_transforms import (
    EstimateTransforms,
    map_transform,
    unpack_transforms,
)
from kaldi_bayes.stages.training.passes import Arrays, Inputs, Pass, Training, add_to
from kaldi_bayes.stages.training.publishing import with_priors
from kaldi_bayes.training import dmap_prior, dmt
from kaldi_bayes.training.block_model import BlockModel
from kaldi_bayes.training.criteria import Contrast, Criterion
from kaldi_bayes.transforms.algebra import identity_transform
from kaldi_bayes.transforms.families import Mllr
from kaldi_bayes.transforms.mapping import Dmt

log = logging.getLogger(__name__)


def _dmt_in(state: Arrays, name: str, stream: Stream) -> Dmt:
    own = within(name, state)
    return Dmt(stream.model.fingerprint, own["classes"].astype(np.int64), own["transforms"])


def _contrast(
    criterion: Criterion,
    stream: Stream,
    block: TrainingBlock,
    transform: Floats,
    mapping: Dmt | None = None,
) -> tuple[BlockModel, Contrast]:
    model = BlockModel(stream.family, transform, dmt=mapping, num_utterances=len(block))
    examples = (each.example(stream.prior.after_fmllr) for each in block)
    return model, criterion.contrast(stream.model.transitions, model, examples)


@dataclass(frozen=True, kw_only=True)
class _Start(EstimateTransforms):
    """Estimate the blocks' transforms, and tie each DMT's classes by occupancy."""

    options: DmtOptions
    silence_phones: tuple[int, ...]

    def update(self, system: System, state: Arrays, sums: Arrays) -> tuple[Arrays, str]:
        state, message = super().update(system, state, sums)
        frames, silence = state["pdf_frames"], list(self.silence_phones)
        for name in self.priors:
            model = system.stream(name).model
            gaussians = model.gaussians
            is_silence = model.transitions.pdfs_of_phones(silence, len(frames))[gaussians.pdfs]
            occupancies = frames[gaussians.pdfs] * np.exp(gaussians.log_weights)
            classes = dmt.grow_classes(
                gaussians, is_silence, occupancies, self.options.num_classes, self.options.min_count
            )
            transforms = identity_transform(classes.max() + 1, gaussians.dim)
            state |= prefixed(name, {"classes": classes.astype(float), "transforms": transforms})
            message += f" {DMTS[name]} has {len(transforms)} transforms."
        return state, message


@dataclass(frozen=True)
class _DmtPass(Pass):
    """One iteration, of a DMT for each prior."""

    priors: tuple[str, ...]
    criterion: Criterion
    options: DmtOptions

    def accumulate(self, inputs: Inputs) -> Arrays:
        names = self.priors
        streams = [inputs.system.stream(name) for name in names]
        mappings = [_dmt_in(inputs.state, *pair) for pair in zip(names, streams, strict=True)]
        sums = [dmt.DmtSums(*mapping.transforms.shape[:2]) for mapping in mappings]
        objectives = np.zeros((len(names), 2))
        for block in inputs.blocks:
            for i, transform in enumerate(unpack_transforms(inputs.kept[block.key], streams)):
                model, contrast = _contrast(
                    self.criterion, streams[i], block, transform, mappings[i]
                )
                sums[i].add(
                    model, contrast, self.criterion.options.smoothing, self.options.ml_weight
                )
                objectives[i] += contrast.objective, contrast.frames
        total: Arrays = {"objectives": objectives}
        for name, own in zip(names, sums, strict=True):
            total |= prefixed(name, own.arrays())
        return total

    def update(self, system: System, state: Arrays, sums: Arrays) -> tuple[Arrays, str]:
        messages = []
        for name, objective in zip(self.priors, sums["objectives"], strict=True):
            current = within(name, state)["transforms"]
            transforms = dmt.maximise(current, **within(name, sums), tau=self.options.tau)
            state = state | prefixed(name, {"transforms": transforms})
            messages.append(f"{DMTS[name]}: {self.criterion.describe(*objective)}.")
        return state, " ".join(messages)


@dataclass(frozen=True)
class _DmapPass(Pass):
    """Estimate each speaker's discriminative transform. The state gains their moments."""

    priors: tuple[str, ...]
    criterion: Criterion

    def accumulate(self, inputs: Inputs) -> Arrays:
        streams = {name: replace(inputs.system.stream(name), dmt=None) for name in self.priors}
        total: Arrays = {}
        for block in inputs.blocks:
            for name, stream in streams.items():
                assert isinstance(stream.family, Mllr)
                start, stats = map_transform(stream, block, 1.0)
                transform = dmap_prior.discriminative_transform(
                    stream.family,
                    stream.prior.distribution,
                    start,
                    partial(self._contrast_at, stream, block),
                    self.criterion.options.smoothing,
                )
                add_to(
                    total, prefixed(DMAP_PRIORS[name], dmap_prior.speaker_sums(transform, stats))
                )
        return total

    def _contrast_at(self, stream: Stream, block: TrainingBlock, transform: Floats) -> Contrast:
        return _contrast(self.criterion, stream, block, transform)[1]

    def update(self, system: System, state: Arrays, sums: Arrays) -> tuple[Arrays, str]:
        return state | sums, "estimated each speaker's discriminative transform."


def train_dmt(
    data_dir: Path,
    lang_dir: Path,
    src_dir: Path,
    denlat_dir: Path,
    exp_dir: Path,
    options: DmtOptions,
    criterion_options: CriterionOptions,
    blocks: BlockOptions,
    failures: FailureOptions,
    jobs: JobOptions,
) -> None:
    """Write `exp_dir`: the system of `src_dir` and its priors, with a DMT for each prior."""
    paths = data_dir, lang_dir, src_dir, denlat_dir, exp_dir
    training = Training.begin("dmt", paths, failures.max_failed, jobs)
    system = System(src_dir).checked_for_training(training.lang)
    denlats, silence = DecodeDir(denlat_dir), training.lang.silence_phones
    data = training.data(system, denlats)
    if not system.prior_files:
        system = with_priors(training, system, NewPriorOptions())
        data = training.data(system, denlats)
    streams = {name: system.stream(name) for name in system.prior_files}
    for_dmap = tuple(name for name in streams if name in DMAP_PRIORS and options.dmap_prior)
    if options.dmap_prior and not for_dmap:
        raise InputError(f"--dmap-prior needs a prior over mllr transforms; {src_dir} has none.")

    criterion = Criterion(criterion_options, silence)
    on_lattices = options.supervision == "lattice"
    start = _Start(
        tuple(streams), on_lattices, blocks=blocks, options=options, silence_phones=silence
    )
    passes: list[Pass] = [start]
    passes += [_DmtPass(start.priors, criterion, options, blocks=blocks)] * options.num_iters
    passes += [_DmapPass(for_dmap, criterion)] if for_dmap else []
    state = training.run(data, passes)

    files = {name: system.path / name for name in streams}
    for name, stream in streams.items():
        files[DMTS[name]] = training.work_dir / DMTS[name]
        _dmt_in(state, name, stream).save(files[DMTS[name]])
        if name in for_dmap:
            file = DMAP_PRIORS[name]
            files[file] = training.work_dir / file
            dmap_prior.estimate(stream.prior, within(file, state)).save(files[file])
    install(system, exp_dir, files)
    training.clean_up()
    log.info("Wrote %s in %s.", ", ".join(files), exp_dir)
