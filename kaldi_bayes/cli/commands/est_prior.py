"""The `est-prior` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.cli.commands._filters import LANG_DIR, MODEL_DIR, STATS
from kaldi_bayes.settings.filters import SpaceOptions, SpeakerMapOptions
from kaldi_bayes.settings.priors import PriorOptions

COMMAND = Command(
    summary="Estimate a prior from the statistics of `acc-stats`.",
    arguments=(LANG_DIR, MODEL_DIR, STATS, Argument("prior-out", "Receives the prior.")),
    example="kaldi-bayes est-prior data/lang exp/tri2 ark:stats exp/tri2_bayes/mllr.prior",
    options=(SpaceOptions, PriorOptions, SpeakerMapOptions),
    main=("transform", "alimdl", "num_classes", "utt2spk"),
    run=lazily("stages.est_prior", "est_prior"),
    details="""
        This is the second step of `train-prior`. Each key of the statistics stands for one
        transform. Some speakers are held out to choose the prior's size, so if a speaker has
        several keys, give `--utt2spk` to keep them together. The statistics wait in a temporary
        file in `$TMPDIR`.
    """,
)
