"""The `decode` command."""

from kaldi_bayes.cli.command import Argument, Command, lazily
from kaldi_bayes.settings.decoding import (
    DecodeOptions,
    DecodeStageOptions,
    ProfileOptions,
    SearchOptions,
)
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.priors import RefineOptions
from kaldi_bayes.settings.speakers import SpeakerModelOptions

COMMAND = Command(
    summary="Decode with speaker adaptation, in place of steps/decode_fmllr.sh.",
    arguments=(
        Argument("graph-dir", "The directory of `HCLG.fst`, from `utils/mkgraph.sh`."),
        Argument("data-dir", "The data to decode. Its `utt2spk` says who speaks."),
        Argument("decode-dir", "Where to write. Its parent is the model's directory."),
    ),
    example="kaldi-bayes decode exp/tri3/graph data/test exp/tri3/decode_test_bayes",
    options=(
        SearchOptions,
        DecodeStageOptions,
        ProfileOptions,
        DecodeOptions,
        SpeakerModelOptions,
        RefineOptions,
        JobOptions,
    ),
    main=(
        "nj",
        "cmd",
        "beam",
        "max_active",
        "lattice_beam",
        "acwt",
        "stage",
        "skip_scoring",
        "scoring_opts",
    ),
    no_effect={
        "num_threads": "Each job has one thread. Raise --nj, which may exceed the speakers.",
        "parallel_opts": "Kaldi's script ignores it too. Put the queue's options in --cmd.",
        "max_fmllr_jobs": "No step only estimates transforms. To limit all jobs, use --cmd.",
    },
    run=lazily("stages.decode", "decode"),
    details="""
        It suits any amount of speech from a speaker, and monophone, delta, LDA+MLLT and SAT
        systems. It needs only the model, and uses the priors of `train-prior` and the DMT of
        `train-dmt` if they are there. Kaldi's `latgen-faster-mapped` must be installed. The
        outputs are the lattices in `lat.JOB.gz`, the best words in `transcripts.txt`, and each
        speaker's fMLLR transform in `trans.JOB`.

        The steps have the numbers of Kaldi's script. Step 0 is a narrow first pass over some of
        each speaker's speech. Steps 1 and 2 adapt and search. Steps 3 and 4 adapt to all the
        speech and rescore. Step 5 scores. A run that was cut short goes on where it stopped.
    """,
)
