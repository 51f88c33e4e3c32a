"""The `align` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.settings.alignment import AlignerOptions, AlignOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.priors import RefineOptions

COMMAND = Command(
    summary="Align transcripts, adapting to each speaker however little they say.",
    arguments=(
        Argument(
            "data-dir",
            "The data to align, with its transcripts in `text`. Its `utt2spk` says who speaks.",
        ),
        Argument("lang-dir", "A lang directory, with the lexicon in `L.fst`."),
        Argument("src-dir", "A Kaldi experiment directory, with or without trained priors."),
        Argument("align-dir", "Receives `ali.JOB.gz`, `trans.JOB`, the models and `fit.tsv`."),
    ),
    example="kaldi-bayes align --times=ctm data/test data/lang exp/tri3 exp/tri3_ali_test",
    options=(AlignOptions, AlignerOptions, RefineOptions, JobOptions),
    main=("times", "boundaries", "beam", "retry_beam", "boost_silence", "nj", "cmd", "stage"),
    run=lazily("stages.align", "align"),
    details="""
        It takes the place of `steps/align_fmllr.sh`, and needs Kaldi's `compile-train-graphs`.
        For a folder of recordings, use `align-corpus`. `fit.tsv` says how
        well each utterance fits its transcript, worst first. A word that the lexicon lacks is
        aligned as the word in `oov.txt`, unless most words are lacking, which is an error.
        An utterance that has no transcript, or cannot be aligned, is left
        out and counted as failed.

        Step 0 compiles the graphs. Steps 1 to 3 run as one: they align, adapt and align again.
        Step 4 writes the times.
    """,
)
