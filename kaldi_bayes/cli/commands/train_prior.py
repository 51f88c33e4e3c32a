"""The `train-prior` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.priors import PriorOptions, TransformOptions
from kaldi_bayes.settings.stages import TrainPriorOptions

COMMAND = Command(
    summary="Learn how speakers' transforms vary, from aligned training data.",
    arguments=(
        Argument("data-dir", "The training data."),
        Argument("lang-dir", "Has `phones/silence.csl`."),
        Argument("ali-dir", "Has `final.mdl` and `ali.JOB.gz`; for SAT, `trans.JOB` too."),
        Argument("exp-dir", "Receives a copy of that system, and the priors."),
    ),
    example="kaldi-bayes train-prior data/train data/lang exp/tri3 exp/tri3_bayes",
    options=(TransformOptions, PriorOptions, TrainPriorOptions, JobOptions),
    main=("transform", "num_classes", "nj", "cmd", "stage"),
    run=lazily("stages.train_prior", "train_prior"),
    details="""
        A directory with `final.alimdl` is a SAT system. It gets `fmllr.prior` for `final.mdl`,
        `mllr.aliprior` for `final.alimdl`, and `mllr.prior` for use with `rescore --transform-dir`.
        Any other gets `mllr.prior`.

        Step 0 gathers statistics, and step 1 estimates the priors. The chosen rank and shrinkage
        are in `log/est_prior.JOB.log`.
    """,
)
