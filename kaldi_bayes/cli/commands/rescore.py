"""The `rescore` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.incremental import IncrementalOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.methods import METHOD_OPTIONS
from kaldi_bayes.settings.priors import RefineOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions, SpeakerOptions
from kaldi_bayes.settings.stages import DecodeAgainOptions, RescoreStageOptions

COMMAND = Command(
    summary="Adapt to the speech of lattices that you have, and rescore them.",
    arguments=(
        Argument(
            "lang-or-graph-dir",
            "The lang or graph directory of the first pass. --decode-again needs the graph "
            "directory.",
        ),
        Argument("data-dir", "The data that was decoded."),
        Argument(
            "in-decode-dir", "The first pass's directory. Its lattices must have their alignments."
        ),
        Argument(
            "out-decode-dir",
            "Receives the new lattices. Its parent directory has the model, and any trained prior.",
        ),
    ),
    example="kaldi-bayes rescore data/lang data/test exp/tri3/decode_test.si "
    "exp/tri3_bayes/decode_test",
    options=(
        RescoreOptions,
        RescoreStageOptions,
        DecodeAgainOptions,
        JobOptions,
        *METHOD_OPTIONS,
        IncrementalOptions,
        SpeakerModelOptions,
        SpeakerOptions,
        RefineOptions,
    ),
    main=(
        "method",
        "block",
        "supervision",
        "transform_dir",
        "decode_again",
        "nj",
        "cmd",
        "stage",
        "skip_scoring",
    ),
    run=lazily("stages.rescore", "rescore"),
    details="""
        Rescoring can only choose among the first pass's hypotheses, so `decode` usually gains more.
        Only acoustic costs change. Each new lattice has every word sequence of the old one, with
        its alignment. With `--supervision=nbest` or `1best`, it has only the N best.

        An utterance that cannot be adapted to keeps its first-pass lattice, and is counted as
        failed. A SAT system also gets fMLLR transforms in `trans.JOB`: one for each speaker with
        `--block=speaker`, or else one for each utterance.

        Step 0 writes the lattices. Step 1 scores them, with the recipe's `local/score.sh` if that
        can run. It prints the word error rate before and after, and writes the best words to
        `transcripts.txt`.
    """,
)
