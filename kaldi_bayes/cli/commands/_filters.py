"""The arguments that several filters take."""

from kaldi_bayes.cli.command import Argument

PRIOR_DIR = Argument("exp-dir", "The model's directory, or the one that `train-prior` wrote.")
LANG_DIR = Argument("lang-dir", "A lang directory, which says which phones are silence.")
MODEL_DIR = Argument("exp-dir", "The directory with `final.mdl` and, for SAT, `final.alimdl`.")
FEATS = Argument(
    "feats-rspecifier", "The features after CMVN and deltas or LDA, and before any fMLLR.", str
)
SUPERVISION = Argument(
    "supervision-rspecifier", "First-pass lattices, or whatever else --supervision names.", str
)
STATS = Argument(
    "stats-rspecifier", "Statistics from `acc-stats` or `sum-stats`.", str, repeated=True
)
