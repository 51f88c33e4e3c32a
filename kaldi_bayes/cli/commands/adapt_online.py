"""The `adapt-online` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.cli.commands import rescore
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.online import ONLINE_OPTIONS, OnlineStageOptions
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.settings.stages import DecodeAgainOptions

COMMAND = Command(
    summary="Adapt the model itself as each speaker goes on, and rescore with it.",
    arguments=(
        *rescore.COMMAND.arguments[:3],
        Argument("out-decode-dir", "Its parent has the model and, for --predictor=bayes, a prior."),
    ),
    example="kaldi-bayes adapt-online data/lang data/test exp/tri2/decode_test "
    "exp/tri2_bayes/decode_online_test",
    options=(OnlineStageOptions, SpeakerOptions, DecodeAgainOptions, JobOptions, *ONLINE_OPTIONS),
    main=("method", "step", "supervision", "transform_dir", "nj", "cmd", "stage", "skip_scoring"),
    run=lazily("stages.adapt_online", "adapt_online"),
    details="""
        Each lattice is rescored by the model that its speaker's earlier steps gave, and is then
        learnt from. Utterances go by their `segments` times, or else as in `spk2utt`. Only acoustic
        costs change. In a SAT system `final.alimdl` adapts, or `final.mdl` with `--transform-dir`.

        Step 0 writes the lattices, and step 1 scores them, as in `rescore`.
    """,
)
