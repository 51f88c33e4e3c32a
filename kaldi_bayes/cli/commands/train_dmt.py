"""The `train-dmt` command."""

from kaldi_bayes.cli.command import Command, lazily
from kaldi_bayes.cli.commands._discriminative import ARGUMENTS
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.settings.training import BlockOptions, CriterionOptions, DmtOptions

COMMAND = Command(
    summary="Train discriminative mapping transforms, which rescore applies after adapting.",
    arguments=ARGUMENTS,
    example="kaldi-bayes train-dmt data/train data/lang exp/tri2_bayes exp/tri2_denlats "
    "exp/tri2_dmt",
    options=(DmtOptions, CriterionOptions, BlockOptions, FailureOptions, JobOptions),
    main=("criterion", "num_iters", "num_classes", "nj", "cmd", "stage"),
    run=lazily("stages.train_dmt", "train_dmt"),
    details="""
        The model and priors are copied, and each prior gets a DMT: `mllr.dmt`, `fmllr.dmt` or
        `mllr.alidmt`. A source without priors gets the default ones.

        Step 0 estimates the transforms of the training speech, and each iteration is a further
        step. A rerun goes on after the last finished one.
    """,
)
