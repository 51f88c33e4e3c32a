"""The `adapt-online` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.cli.commands import rescore
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.online import ONLINE_OPTIONS, OnlineStageOptions
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.settings.stages import DecodeAgainOptions

COMMAND = Command(
    summary="Update the model's own parameters as each speaker goes on, and rescore.",
    arguments=(
        *rescore.COMMAND.arguments[:3],
        Argument(
            "out-decode-dir", "Receives the new lattices. Its parent directory has the model."
        ),
    ),
    example="kaldi-bayes adapt-online data/lang data/test exp/tri2/decode_test "
    "exp/tri2_bayes/decode_online_test",
    options=(OnlineStageOptions, SpeakerOptions, DecodeAgainOptions, JobOptions, *ONLINE_OPTIONS),
    main=("method", "step", "supervision", "transform_dir", "nj", "cmd", "stage", "skip_scoring"),
    run=lazily("stages.adapt_online", "adapt_online"),
    details="""
        These methods are for research. To follow a speaker in practice, use `rescore
        --block=incremental`.

        Each lattice is rescored with the model that the speaker's earlier utterances gave, and is
        then learnt from. Utterances are taken in the order of their times in `segments`, or else as
        `spk2utt` lists them. Only acoustic costs change. In a SAT system, `final.alimdl` adapts, or
        `final.mdl` if you give `--transform-dir`.

        As in `rescore`, step 0 writes the lattices and step 1 scores them.
    """,
)
