"""The `rescore` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.incremental import IncrementalOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.methods import METHOD_OPTIONS
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.settings.stages import DecodeAgainOptions, RescoreStageOptions

COMMAND = Command(
    summary="Adapt to each utterance of a decode directory, and rescore its hypotheses.",
    arguments=(
        Argument("lang-or-graph-dir", "Has `words.txt`; for --decode-again, `HCLG.fst` too."),
        Argument("data-dir", "The data that was decoded."),
        Argument("in-decode-dir", "The first pass: `lat.JOB.gz` with alignments."),
        Argument("out-decode-dir", "Its parent is the directory that `train-prior` wrote."),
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
        SpeakerOptions,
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
        Only acoustic costs change. Each new lattice has every word sequence of the old one, with
        its alignment; with `--supervision=nbest` or `1best`, the N best. An utterance that cannot
        be adapted keeps its first-pass lattice, and is counted as failed. A SAT system also gets
        fMLLR transforms in `trans.JOB`: by speaker with `--block=speaker`, or else by utterance.

        Step 0 writes the lattices. Step 1 scores them, with the recipe's `local/score.sh` if that
        can run, and prints the word error rate before and after.
    """,
)
