"""The `est-hyperparameters` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.settings.online import HyperparameterOptions

COMMAND = Command(
    summary="Estimate the initial prior of `adapt-online --method=quasi-bayes`.",
    arguments=(
        Argument("data-dir", "The training data."),
        Argument("ali-dir", "A directory with the model and the data's alignments, `ali.JOB.gz`."),
        Argument("hyperparameters-out", "Receives the file for `adapt-online --hyperparameters`."),
    ),
    example="kaldi-bayes est-hyperparameters data/train exp/tri2_ali exp/tri2/final.hyper",
    options=(HyperparameterOptions,),
    run=lazily("stages.est_hyperparameters", "est_hyperparameters"),
    details="""
        This command is for research. The prior is centred on the model itself. Its strength for
        each mean, variance, mixture and HMM state comes, by the method of moments, from how much
        that parameter varies between the training speakers.
    """,
)
