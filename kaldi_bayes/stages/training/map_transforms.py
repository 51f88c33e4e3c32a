"""The pass that estimates each block's MAP transforms, which then stay fixed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from kaldi_bayes.arrays import Floats
from kaldi_bayes.experiment.system import System
from kaldi_bayes.inference.hypotheses import Beliefs
from kaldi_bayes.inference.streams import Stream
from kaldi_bayes.inference.yu_gales.estimates import Map
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.stages.training.data import TrainingBlock
from kaldi_bayes.stages.training.passes import Arrays, Inputs, Pass
from kaldi_bayes.transforms.statistics import Statistics, TransformStats, add_statistics


def map_transform(
    stream: Stream, block: TrainingBlock, stats_weight: float, on_lattices: bool = False
) -> tuple[Floats, TransformStats]:
    """Return a block's MAP transform, as `rescore` would estimate it, and its statistics.

    A block of several utterances can move far from the prior, so it gets a second update.
    """
    method = Map([stream], RescoreOptions(supervision="lattice", stats_weight=stats_weight))

    def expect(beliefs: Beliefs) -> Statistics:
        speech = (each.utterance if on_lattices else each.reference for each in block)
        return reduce(add_statistics, (method.expect(each, beliefs) for each in speech))

    found = method.pooled(expect, min(len(block), 2))
    return found.beliefs[0].likeliest.mean, found.stats[0]


def unpack_transforms(vector: Floats, streams: Sequence[Stream]) -> list[Floats]:
    """Return each stream's transform, from what `EstimateTransforms` kept for a block."""
    shapes = [stream.prior.space.shape for stream in streams]
    parts = np.split(vector.astype(np.float64), np.cumsum(np.prod(shapes, axis=1))[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


@dataclass(frozen=True)
class EstimateTransforms(Pass):
    """Keep a transform for each block and prior. The state gains each pdf's number of frames."""

    priors: tuple[str, ...]
    on_lattices: bool = False
    keeps = True

    def accumulate(self, inputs: Inputs) -> Arrays:
        """See `Pass.accumulate`."""
        model, weight = inputs.system.model, self.blocks.stats_weight
        streams = [replace(inputs.system.stream(name), dmt=None) for name in self.priors]
        frames, blocks = np.zeros(model.gaussians.num_pdfs), np.zeros(())
        for block in inputs.blocks:
            found = [map_transform(s, block, weight, self.on_lattices)[0] for s in streams]
            inputs.keep(block.key, np.concatenate([each.ravel() for each in found]))
            for aligned in block:
                np.add.at(frames, model.transitions.pdf[aligned.alignment], 1)
            blocks += 1
        return {"pdf_frames": frames, "blocks": blocks}

    def update(self, system: System, state: Arrays, sums: Arrays) -> tuple[Arrays, str]:
        """See `Pass.update`."""
        message = f"estimated the transforms of {sums['blocks']:.0f} blocks."
        return {**state, "pdf_frames": sums["pdf_frames"]}, message
