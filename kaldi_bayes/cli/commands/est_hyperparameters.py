"""The `est-hyperparameters` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.settings.online import HyperparameterOptions

COMMAND = Command(
    summary="Estimate the initial prior of quasi-Bayes adaptation from training speakers.",
    arguments=(
        Argument("data-dir", "The training data."),
        Argument("ali-dir", "Has the model and `ali.JOB.gz`."),
        Argument("hyperparameters-out", "The file for `adapt-online --hyperparameters`."),
    ),
    example="kaldi-bayes est-hyperparameters data/train exp/tri2_ali exp/tri2/final.hyper",
    options=(HyperparameterOptions,),
    run=lazily("stages.est_hyperparameters", "est_hyperparameters"),
    details="""
        The prior's mode is the model itself. The method of moments gives its strength for each
        mean, variance, mixture and HMM state, from how much that varies between speakers.
    """,
)
