"""The `train-dmt` command."""

from kaldi_bayes.cli.command import Command, lazily
from kaldi_bayes.cli.commands._discriminative import ARGUMENTS
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.settings.training import BlockOptions, CriterionOptions, DmtOptions

COMMAND = Command(
    summary="Train transforms that cut the errors of an adapted model (DMTs).",
    arguments=ARGUMENTS,
    example="kaldi-bayes train-dmt data/train data/lang exp/tri3 exp/tri3_denlats exp/tri3_dmt",
    options=(DmtOptions, CriterionOptions, BlockOptions, FailureOptions, JobOptions),
    main=("criterion", "num_iters", "num_classes", "nj", "cmd", "stage"),
    run=lazily("stages.train_dmt", "train_dmt"),
    details="""
        A discriminative mapping transform (DMT) moves the model's means after they have been
        adapted to a speaker, so that they give fewer errors. `decode` and `rescore` apply it when
        you decode into the new directory.

        The model and priors are copied, and each prior gets a DMT: `mllr.dmt`, `fmllr.dmt` or
        `mllr.alidmt`. If the source has no priors, they are trained first, with the defaults.

        Step 0 estimates the training speakers' transforms, and each iteration is a further step. A
        rerun goes on after the last finished one.
    """,
)
