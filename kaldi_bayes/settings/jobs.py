"""How a stage's work is split and where it runs."""

from dataclasses import dataclass

from kaldi_bayes.options import Options, option


@dataclass(frozen=True)
class JobOptions(Options):
    """The options that every stage takes, as Kaldi's `steps/` do."""

    heading = "Jobs"

    nj: int = option(0, "Number of jobs; 0 chooses it.", minimum=0)
    cmd: str = option(
        "", 'Launcher of jobs, such as run.pl or "queue.pl --mem 2G"; local processes if empty.'
    )
    stage: int = option(0, "Start from this step, trusting what earlier steps wrote.")

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "cmd", self.cmd.strip())
