"""What `train-mpe` and `train-dmt` share."""

from kaldi_bayes.cli.command import Argument

ARGUMENTS = (
    Argument("data-dir", "The training data."),
    Argument("lang-dir", "A lang directory, which says which phones are silence."),
    Argument("src-exp-dir", "The model, with the data's alignments and, for SAT, `trans.JOB`."),
    Argument("denlat-dir", "Lattices of the training data, from `steps/make_denlats.sh`."),
    Argument("exp-dir", "Receives the new system."),
)
