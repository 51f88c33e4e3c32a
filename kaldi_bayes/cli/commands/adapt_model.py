"""The `adapt-model` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.cli.commands._filters import PRIOR_DIR
from kaldi_bayes.settings.filters import AdaptModelOptions

COMMAND = Command(
    summary="Write a Kaldi model that is adapted by one stored MLLR transform.",
    arguments=(
        PRIOR_DIR,
        Argument("model-out", "Receives a `.mdl` file. `-` is standard output.", str),
    ),
    example="""
        kaldi-bayes adapt-model exp/tri2_bayes predictive.mdl
        kaldi-bayes adapt-model --mllr=ark:mllr --key=spk1 exp/tri2_bayes spk1.mdl
    """,
    options=(AdaptModelOptions,),
    run=lazily("stages.adapt_model", "adapt_model"),
    details="""
        Without `--mllr`, it writes the papers' frame-independent predictive model, whose variances
        are widened by the prior's spread. Transitions and pdfs keep their numbers, so the new model
        works with the old graph.
    """,
)
