"""The arguments that several filters take."""

from kaldi_bayes.cli.command import Argument

PRIOR_DIR = Argument("exp-dir", "The directory that `train-prior` wrote.")
LANG_DIR = Argument("lang-dir", "Has `phones/silence.csl`.")
MODEL_DIR = Argument("exp-dir", "Has `final.mdl`; for SAT, `final.alimdl` too.")
FEATS = Argument(
    "feats-rspecifier", "The features after CMVN and deltas or LDA, and before any fMLLR.", str
)
SUPERVISION = Argument(
    "supervision-rspecifier", "Lattices with alignments, or what --supervision names.", str
)
STATS = Argument("stats-rspecifier", "From `acc-stats` or `sum-stats`.", str, repeated=True)
