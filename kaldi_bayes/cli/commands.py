"""The program's commands, by name and by heading."""

from pathlib import Path

from kaldi_bayes.settings.commands import Argument, Command
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.stages.aligning import commands as aligning
from kaldi_bayes.stages.decoding import commands as decoding
from kaldi_bayes.stages.filters import commands as filters
from kaldi_bayes.stages.scoring import commands as scoring
from kaldi_bayes.stages.training import commands as training

# The commands under their headings, in the order in which they are shown.
GROUPS = {
    "Main commands": ("decode", "transcribe", "align", "align-corpus", "link-recipe"),
    "Optional training": ("train-prior", "train-dmt"),
    "Working with lattices that you have": ("rescore", "score", "report", "decode-mbr"),
    "Filters that adapt, for your own Kaldi pipelines": (
        "rescore-lattice",
        "rescore-nbest",
        "est-transform",
        "adapt-feats",
        "adapt-model",
    ),
    "Filters that train a prior": ("acc-stats", "sum-stats", "est-prior"),
    "For research: the papers' other methods": (
        "train-sat",
        "train-mpe",
        "adapt-online",
        "est-hyperparameters",
    ),
}


def _link_recipe(recipe_dir: Path | None) -> None:
    from kaldi_bayes.stages.link_recipe import link_recipe

    stages = [name for name, command in COMMANDS.items() if JobOptions in command.options]
    link_recipe(recipe_dir or Path(), stages)


_LINK_RECIPE = Command(
    summary="Add these commands to a Kaldi recipe as shell scripts, in local/bayes/.",
    arguments=(
        Argument(
            "recipe-dir",
            "The recipe's top directory. By default, it is the working directory.",
            optional=True,
        ),
    ),
    example="kaldi-bayes link-recipe egs/wsj/s5",
    options=(),
    run=_link_recipe,
    details="""
        Each command that works on directories gets a script in the manner of `steps/`. For example,
        `local/bayes/decode.sh` runs `decode`. `local/bayes/run_bayes.sh` runs several of them and
        prints a table of word error rates. The scripts are links into the package, so run this
        again if the package moves.
    """,
)

# A family's `TRAIN_PRIOR` is the command `train-prior`.
COMMANDS = {"link-recipe": _LINK_RECIPE} | {
    name.lower().replace("_", "-"): command
    for family in (aligning, decoding, filters, scoring, training)
    for name, command in vars(family).items()
    if isinstance(command, Command)
}
