"""The `train-mpe` command."""

from kaldi_bayes.cli.command import Command, lazily
from kaldi_bayes.cli.commands._discriminative import ARGUMENTS
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.settings.training import CriterionOptions, MpeOptions, NewPriorOptions

COMMAND = Command(
    summary="Train a model by MPE, sMBR or MMI, and estimate its priors again.",
    arguments=ARGUMENTS,
    example="kaldi-bayes train-mpe data/train data/lang exp/tri2 exp/tri2_denlats exp/tri2_mpe",
    options=(MpeOptions, CriterionOptions, NewPriorOptions, FailureOptions, JobOptions),
    main=("criterion", "num_iters", "nj", "cmd", "stage"),
    run=lazily("stages.train_mpe", "train_mpe"),
    details="""
        This command is for research. It trains the Gaussians discriminatively, by default for
        minimum phone error (MPE).

        Only `final.mdl` changes. In a SAT system, Kaldi's or one from `train-sat`, speakers keep
        the transforms that they have under the source model.

        Each pass over the data is a step. A rerun goes on after the last finished one.
    """,
)
