"""The `train-prior` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.priors import PriorOptions, TransformOptions
from kaldi_bayes.settings.stages import TrainPriorOptions

COMMAND = Command(
    summary="Learn how speakers' transforms vary, from training data or from speech of your own.",
    arguments=(
        Argument(
            "data-dir", "The speech to learn from. One speaker is enough, and more are better."
        ),
        Argument(
            "lang-dir",
            "The lang directory. A graph directory serves unless transcripts must be aligned.",
        ),
        Argument(
            "ali-dir",
            "The directory of the model, or a decode directory of this speech inside that one.",
        ),
        Argument("exp-dir", "Receives a copy of that system, and the priors."),
    ),
    example="kaldi-bayes train-prior data/train data/lang exp/tri3 exp/tri3_bayes",
    options=(TransformOptions, PriorOptions, TrainPriorOptions, JobOptions),
    main=("transform", "num_classes", "nj", "cmd", "stage"),
    run=lazily("stages.train_prior", "train_prior"),
    details="""
        It learns from the best paths of a decode directory. Given a model's directory, it learns
        from the alignments there (`ali.JOB.gz`) if they are of this speech, and otherwise it aligns
        the transcripts in `<data-dir>/text`. It estimates any fMLLR transforms that are missing.

        A directory with `final.alimdl` is a SAT system. It gets `fmllr.prior` for `final.mdl`,
        `mllr.aliprior` for `final.alimdl`, and `mllr.prior` for use with `rescore --transform-dir`.
        Any other gets `mllr.prior`.

        Step 0 gathers statistics, and step 1 estimates the priors. The chosen rank and shrinkage
        are in `log/est_prior.JOB.log`.
    """,
)
