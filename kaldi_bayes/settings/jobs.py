"""How a stage's work is split and where it runs."""

from dataclasses import dataclass

from kaldi_bayes.options import Options, option


@dataclass(frozen=True)
class JobOptions(Options):
    """The options that every stage takes, as Kaldi's `steps/` do."""

    heading = "Jobs"

    nj: int = option(
        0,
        "The number of jobs that the work is split into. With 0, the command chooses it.",
        minimum=0,
    )
    cmd: str = option(
        "",
        'The Kaldi launcher that runs the jobs, such as run.pl or "queue.pl --mem 2G". If empty, '
        "they run on this machine.",
    )
    stage: int = option(
        0, "The step to start from. What earlier steps wrote is used without being checked."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "cmd", self.cmd.strip())
