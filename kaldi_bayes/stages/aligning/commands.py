"""The arguments, options and help of these commands. `--help` imports only this."""

from kaldi_bayes.settings.alignment import AlignerOptions, AlignOptions, CorpusOptions
from kaldi_bayes.settings.commands import Argument, Command, lazily
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.priors import RefineOptions
from kaldi_bayes.stages.aligning.mfa_options import translated

ALIGN = Command(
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
    main=(
        "times",
        "boundaries",
        "lattices",
        "beam",
        "retry_beam",
        "boost_silence",
        "nj",
        "cmd",
        "stage",
    ),
    run=lazily("aligning.align"),
    details="""
        It takes the place of `steps/align_fmllr.sh`, or of `steps/align_fmllr_lats.sh` with
        `--lattices`. It needs Kaldi's `compile-train-graphs`.
        For a folder of recordings, use `align-corpus`. `fit.tsv` says how
        well each utterance fits its transcript, worst first. A word that the lexicon lacks is
        aligned as the word in `oov.txt`, unless most words are lacking, which is an error.
        An utterance that has no transcript, or cannot be aligned, is left
        out and counted as failed.

        Step 0 compiles the graphs. Steps 1 to 3 run as one: they align, adapt and align again, and
        make any lattices. Step 4 writes the times.
    """,
)

ALIGN_CORPUS = Command(
    summary="Find the times of words and phones in a folder of recordings, as TextGrids.",
    arguments=(
        Argument(
            "corpus-dir",
            "The recordings (audio or video), each beside a transcript of the same name: "
            ".lab, .txt, .TextGrid, .srt, .vtt or Whisper's .json. Each sub-folder is one speaker. "
            "A Kaldi data directory with `wav.scp` and `text` will do too.",
        ),
        Argument(
            "dictionary",
            "A text file with a word and its phones on each line, a Kaldi lang directory, the "
            "name of one of MFA's dictionaries, or a YAML file that names one for each speaker.",
        ),
        Argument(
            "model",
            "An acoustic model's zip, folder or name from the Montreal Forced Aligner, or a "
            "Kaldi directory.",
        ),
        Argument("out-dir", "Receives a TextGrid for each recording, and a report."),
    ),
    example="kaldi-bayes align-corpus corpus/ english.dict english.zip aligned/",
    options=(CorpusOptions, AlignerOptions, JobOptions),
    main=("output_format", "sentences", "score_tiers", "extra_dictionary", "speakers", "nj"),
    run=lazily("aligning.align_corpus"),
    translate=translated,
    details="""
        It takes the arguments and options of `mfa align`, and names any option that has no effect
        here. It needs no Kaldi program, but it needs the packages that
        `pip install '.[audio]'` adds.

        Transcripts may be typed as usual, with capitals and punctuation. Numbers, and words that
        the dictionary lacks, get guessed pronunciations. Words that were not spoken, and speech
        that was not transcribed, are marked as such. A recording may be hours long.

        `report.tsv` says what became of each file, `to_check.tsv` lists the places to check by
        hand, and `unknown_words.tsv` lists the words to add to the dictionary. `guessed.dict` has
        their phones. If the command is run again, it aligns only the speakers who are unfinished or
        whose files have changed.
    """,
)
