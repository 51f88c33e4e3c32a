"""The `train-sat` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.settings.training import BlockOptions, NewPriorOptions, SatOptions

COMMAND = Command(
    summary="Train a model for use under transforms of the means (MLLR-SAT).",
    arguments=(
        Argument("data-dir", "The training data."),
        Argument("lang-dir", "A lang directory, which says which phones are silence."),
        Argument("ali-dir", "A directory with the model and the data's alignments, `ali.JOB.gz`."),
        Argument("exp-dir", "Receives the new system."),
    ),
    example="kaldi-bayes train-sat data/train data/lang exp/tri2 exp/tri2_sat",
    options=(SatOptions, BlockOptions, NewPriorOptions, FailureOptions, JobOptions),
    main=("num_iters", "estimate", "tau", "nj", "cmd", "stage"),
    run=lazily("stages.train_sat", "train_sat"),
    details="""
        This command is for research. It is speaker adaptive training (SAT) as in the papers, with
        transforms of the means where Kaldi has transforms of the features. It also trains a prior.

        Training starts from the speaker-independent model, which is `final.alimdl` if there is one,
        and uses that model's prior if it has one with as many classes. That model becomes the new
        `final.alimdl`. The tree and alignments stay, so its graph and lattices still serve.

        Each pass over the data is a step. A rerun goes on after the last finished one.
    """,
)
