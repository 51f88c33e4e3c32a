"""The `decode` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.settings.decoding import SearchOptions, SpeakerModelOptions
from kaldi_bayes.settings.jobs import JobOptions

COMMAND = Command(
    summary="Decode with speaker adaptation, in place of steps/decode_fmllr.sh.",
    arguments=(
        Argument("graph-dir", "Has `HCLG.fst`, from `utils/mkgraph.sh`."),
        Argument("data-dir", "The data to decode. Its `utt2spk` says who speaks."),
        Argument("decode-dir", "Its parent is the directory that `train-prior` wrote."),
    ),
    example="kaldi-bayes decode exp/tri3b/graph data/dev exp/tri3b_bayes/decode_dev",
    options=(SearchOptions, SpeakerModelOptions, JobOptions),
    main=(
        "nj",
        "cmd",
        "beam",
        "max_active",
        "lattice_beam",
        "acwt",
        "first_beam",
        "si_dir",
        "stage",
        "skip_scoring",
        "scoring_opts",
    ),
    run=lazily("stages.decode", "decode"),
    details="""
        It suits any amount of speech from a speaker, and monophone, delta, LDA+MLLT and SAT
        systems. It uses a DMT if the model has one. Kaldi's `latgen-faster-mapped` does the
        searches. The output is `lat.JOB.gz`, and each speaker's fMLLR transform in `trans.JOB`.

        The steps have the numbers of Kaldi's script. Step 0 is a narrow first pass over some of
        each speaker's speech. Steps 1 and 2 adapt and search. Steps 3 and 4 adapt to all the
        speech and rescore. Step 5 scores. A run that was cut short goes on where it stopped.
    """,
)
