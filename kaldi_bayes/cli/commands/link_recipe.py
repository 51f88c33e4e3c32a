"""The `link-recipe` command."""

from pathlib import Path

from kaldi_bayes.cli.command import Argument, Command, command_names, load_command
from kaldi_bayes.settings.jobs import JobOptions


def _run(recipe_dir: Path | None) -> None:
    from kaldi_bayes.stages.link_recipe import link_recipe

    stages = [name for name in command_names() if JobOptions in load_command(name).options]
    link_recipe(recipe_dir or Path(), stages)


COMMAND = Command(
    summary="Give a Kaldi recipe the stages as shell scripts, in local/bayes/.",
    arguments=(Argument("recipe-dir", "Has `run.sh`; by default, this one.", optional=True),),
    example="kaldi-bayes link-recipe egs/wsj/s5",
    options=(),
    run=_run,
    details="""
        Each stage, such as `train-prior`, gets a script in the manner of `steps/`, such as
        `local/bayes/train_prior.sh`. `local/bayes/run_bayes.sh` runs several and prints a table.
        The scripts are links into the package, so run this again if the package moves.
    """,
)
