"""What `train-mpe` and `train-dmt` share."""

from kaldi_bayes.cli.command import Argument

ARGUMENTS = (
    Argument("data-dir", "The training data."),
    Argument("lang-dir", "Has `phones/silence.csl`."),
    Argument("src-exp-dir", "Has `final.mdl` and `ali.JOB.gz`; for Kaldi's SAT, `trans.JOB` too."),
    Argument("denlat-dir", "Has `lat.JOB.gz`, from `steps/make_denlats.sh` with the same tree."),
    Argument("exp-dir", "Receives the new system."),
)
