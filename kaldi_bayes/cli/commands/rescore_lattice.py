"""The `rescore-lattice` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.cli.commands._filters import FEATS, PRIOR_DIR
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.filters import FmllrOptions
from kaldi_bayes.settings.methods import METHOD_OPTIONS
from kaldi_bayes.settings.stages import FailureOptions

COMMAND = Command(
    summary="Adapt to each utterance, and rescore its lattice.",
    arguments=(
        PRIOR_DIR,
        FEATS,
        Argument(
            "lattice-rspecifier",
            "First-pass lattices, with their alignments and unscaled costs.",
            str,
        ),
        Argument("lattice-wspecifier", "Receives the rescored lattices, in compact form.", str),
    ),
    example="kaldi-bayes rescore-lattice exp/tri3_bayes ark:feats.ark ark:in.lats ark:out.lats",
    options=(RescoreOptions, FmllrOptions, FailureOptions, *METHOD_OPTIONS),
    main=("method", "supervision", "acwt", "fmllr", "utt2spk"),
    run=lazily("stages.rescore_lattice", "rescore_lattice"),
    details="""
        It writes the same lattices as `rescore`. Each has every word sequence of its input or, with
        `--supervision=nbest` or `1best`, the N best. An utterance that cannot be adapted to keeps
        its lattice, and is counted as failed.
    """,
)
