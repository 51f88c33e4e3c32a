"""The `est-prior` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.cli.commands._filters import LANG_DIR, MODEL_DIR, STATS
from kaldi_bayes.settings.filters import SpaceOptions, SpeakerMapOptions
from kaldi_bayes.settings.priors import PriorOptions

COMMAND = Command(
    summary="Estimate a prior from statistics.",
    arguments=(LANG_DIR, MODEL_DIR, STATS, Argument("prior-out", "Receives the prior.")),
    example="kaldi-bayes est-prior data/lang exp/tri2 ark:stats exp/tri2_bayes/mllr.prior",
    options=(SpaceOptions, PriorOptions, SpeakerMapOptions),
    main=("transform", "alimdl", "num_classes", "utt2spk"),
    run=lazily("stages.est_prior", "est_prior"),
    details="""
        This is the second step of `train-prior`, for one prior. Each key has one transform. If a
        speaker has several keys, `--utt2spk` keeps them together when speakers are held out. The
        statistics wait in a file in `$TMPDIR`.
    """,
)
