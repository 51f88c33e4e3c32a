"""The `link-recipe` command."""

from pathlib import Path

from kaldi_bayes.cli.command import Argument, Command, command_names, load_command
from kaldi_bayes.settings.jobs import JobOptions


def _run(recipe_dir: Path | None) -> None:
    from kaldi_bayes.stages.link_recipe import link_recipe

    stages = [name for name in command_names() if JobOptions in load_command(name).options]
    link_recipe(recipe_dir or Path(), stages)


COMMAND = Command(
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
    run=_run,
    details="""
        Each command that works on directories gets a script in the manner of `steps/`. For example,
        `local/bayes/decode.sh` runs `decode`. `local/bayes/run_bayes.sh` runs several of them and
        prints a table of word error rates. The scripts are links into the package, so run this
        again if the package moves.
    """,
)
