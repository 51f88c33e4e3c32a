"""The Python interface: check the arguments, and call what the commands call."""

from kaldi_bayes.alignment.timing import Alignment, Segment
from kaldi_bayes.api.aligner import Aligner
from kaldi_bayes.api.decoder import Decoder
from kaldi_bayes.api.distributions import TransformDistribution, read_prior
from kaldi_bayes.api.features import Features, read_features
from kaldi_bayes.api.hypotheses import Lattice, NBest
from kaldi_bayes.api.models import Model, read_model
from kaldi_bayes.api.rescorer import Rescorer
from kaldi_bayes.api.speaker_state import SpeakerState
from kaldi_bayes.api.statistics import MllrStats, Occupancies, forward_backward, mllr_stats
from kaldi_bayes.api.tables import (
    read_alignments,
    read_lattices,
    read_nbest,
    read_transforms,
    read_words,
    write_lattices,
)
from kaldi_bayes.api.training import train_prior
from kaldi_bayes.online.conjugate import NormalWishart
from kaldi_bayes.recognition.transcribing import Word
