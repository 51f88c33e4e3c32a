"""The table of blocks that `rescore --block` chooses from."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from kaldi_bayes.inference.hypotheses import Method
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.online.incremental import Beam, Incremental, Realigning, Thresholded
from kaldi_bayes.options import Options, pick
from kaldi_bayes.settings.speakers import IncrementalOptions, SpeakerModelOptions
from kaldi_bayes.speaker.blocks import Block, SpeakerBlock, UtteranceBlock
from kaldi_bayes.speaker.model import SpeakerModel
from kaldi_bayes.speaker.profile import Profile

_STRATEGIES = {"3": Incremental, "2": Realigning, "1": Beam, "threshold": Thresholded}
_BASELINE = SpeakerModelOptions(1.0, utterance_variance=0, tree_weight=0, rate_power=0)


def blocks_of(name: str, method: Method, extras: Sequence[Options] = ()) -> Callable[[], Block]:
    """Return what makes a new speaker's block. A method that estimates nothing needs none."""
    if name == "utterance" or not isinstance(method, LowerBound):
        return partial(UtteranceBlock, method)
    model, options = (
        SpeakerModel(method, pick(extras, SpeakerModelOptions)),
        pick(extras, IncrementalOptions),
    )
    if method.options.method == "ml" or (name, options.strategy) == ("incremental", "threshold"):
        model = replace(model, options=_BASELINE, is_robust=False)
    if name == "incremental":
        return partial(_STRATEGIES[options.strategy], model, options)
    return partial(SpeakerBlock if name == "speaker" else Profile, model)
