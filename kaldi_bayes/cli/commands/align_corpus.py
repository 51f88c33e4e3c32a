"""The `align-corpus` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.settings.alignment import AlignerOptions, CorpusOptions
from kaldi_bayes.settings.jobs import JobOptions

COMMAND = Command(
    summary="Find the times of words and phones in a folder of recordings, as TextGrids.",
    arguments=(
        Argument(
            "corpus-dir",
            "The recordings (WAV, FLAC, MP3 or Ogg), each beside a .lab, .txt or .TextGrid "
            "transcript of the same name. Each sub-folder is one speaker.",
        ),
        Argument("dictionary", "A text file with a word and its phones on each line."),
        Argument(
            "model",
            "An acoustic model's zip from the Montreal Forced Aligner, or a Kaldi directory.",
        ),
        Argument("out-dir", "Receives a TextGrid for each recording, and a report."),
    ),
    example="kaldi-bayes align-corpus corpus/ english.dict english.zip aligned/",
    options=(CorpusOptions, AlignerOptions, JobOptions),
    main=("output_format", "include_original_text", "score_tiers", "speakers", "nj"),
    run=lazily("stages.align_corpus", "align_corpus"),
    details="""
        It takes the arguments of `mfa align`. It needs no Kaldi program, but it needs the packages
        that `pip install '.[audio]'` adds.

        Transcripts may be typed as usual, with capitals and punctuation. A word that the dictionary
        lacks is aligned as spoken noise. Words that were not spoken, and speech that was not
        transcribed, are marked as such. A recording may be hours long.

        `report.tsv` says what became of each file, `to_check.tsv` lists the places to check by
        hand, and `unknown_words.tsv` lists the words to add to the dictionary. If the command is
        run again, it aligns only the speakers who are unfinished or whose files have changed.
    """,
)
