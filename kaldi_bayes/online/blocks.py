"""The table of blocks that `rescore --block` chooses from."""

from collections.abc import Sequence

from kaldi_bayes.inference.blocks import Block, SpeakerBlock, UtteranceBlock
from kaldi_bayes.inference.lower_bound import LowerBound
from kaldi_bayes.inference.search import Method
from kaldi_bayes.online.incremental import Beam, Incremental, Realigning, Thresholded
from kaldi_bayes.options import Options, pick
from kaldi_bayes.settings.incremental import IncrementalOptions

_STRATEGIES = {"3": Incremental, "2": Realigning, "1": Beam, "threshold": Thresholded}


def new_block(name: str, method: Method, extras: Sequence[Options] = ()) -> Block:
    """Return the block for a new speaker. A method that estimates nothing has no use for one."""
    if name == "utterance" or not isinstance(method, LowerBound):
        return UtteranceBlock(method)
    if name == "speaker":
        return SpeakerBlock(method)
    options = pick(extras, IncrementalOptions)
    return _STRATEGIES[options.strategy](method, options)
