"""The arguments, options and help of these commands. `--help` imports only this."""

from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.commands import Argument, Command, lazily
from kaldi_bayes.settings.decoding import (
    DecodeOptions,
    DecodeStageOptions,
    ProfileOptions,
    SearchOptions,
    SurveyOptions,
)
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.methods import METHOD_OPTIONS
from kaldi_bayes.settings.online import ONLINE_OPTIONS, OnlineStageOptions
from kaldi_bayes.settings.priors import RefineOptions
from kaldi_bayes.settings.recordings import TranscribeOptions
from kaldi_bayes.settings.scoring import ReadingOptions, WeightOptions
from kaldi_bayes.settings.speakers import IncrementalOptions, SpeakerModelOptions, SpeakerOptions
from kaldi_bayes.settings.stages import DecodeAgainOptions, RescoreStageOptions

DECODE = Command(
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
        WeightOptions,
        SurveyOptions,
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
        "lmwt",
        "stage",
        "skip_scoring",
        "scoring_opts",
    ),
    no_effect={
        "num_threads": "Each job has one thread. Raise --nj, which may exceed the speakers.",
        "parallel_opts": "Kaldi's script ignores it too. Put the queue's options in --cmd.",
        "max_fmllr_jobs": "No step only estimates transforms. To limit all jobs, use --cmd.",
    },
    run=lazily("decoding.decode"),
    details="""
        It suits any amount of speech from a speaker, and monophone, delta, LDA+MLLT and SAT
        systems. It needs only the model, and uses the priors of `train-prior` and the DMT of
        `train-dmt` if they are there. It calls no Kaldi program. The outputs are the lattices in
        `lat.JOB.gz`, the best words in `transcripts.txt`, each speaker's fMLLR transform in
        `trans.JOB`, and who speaks when in `voices.rttm`.

        An utterance may be hours long, and several people may share a label. Each utterance still
        gets one lattice. For recordings that have no features yet, use `transcribe`.

        Without a trained prior, one speaker's result depends on the other speakers in the data,
        because the model's own prior is refined from them all. `--refine-prior=false` stops that.

        The steps have the numbers of Kaldi's script. Step 0 finds the voices, and makes a narrow
        first pass over some of each one's speech. Step 1 adapts to that pass, and step 2 searches
        all the speech. Step 3 adapts to all of it, step 4 rescores, and step 5 scores. A run that
        was cut short goes on where it stopped.
    """,
)

TRANSCRIBE = Command(
    summary="Find the words of recordings, with their times, speakers and confidences.",
    arguments=(
        Argument(
            "recordings",
            "An audio or video file, a folder of them, or a data directory with `wav.scp`.",
        ),
        Argument("graph-dir", "The directory of `HCLG.fst`, inside the model's directory."),
        Argument("out-dir", "Receives a .txt file for each recording, and a report."),
    ),
    example="kaldi-bayes transcribe --output-format=srt interviews/ exp/tri3/graph transcripts/",
    options=(
        TranscribeOptions,
        JobOptions,
        ReadingOptions,
        SearchOptions,
        SurveyOptions,
        DecodeOptions,
        SpeakerModelOptions,
    ),
    main=("output_format", "model", "mfcc_config", "keep_lattices", "lmwt", "beam", "nj"),
    run=lazily("decoding.transcribe"),
    details="""
        It makes the model's features itself, and decodes them as `decode` does. It needs no Kaldi
        program, but it needs the packages that `pip install '.[audio]'` adds.

        A recording may be hours long, and may have any number of speakers. Its .txt file holds
        only the words, with a line for each piece between pauses. `report.tsv` says what became of
        each file. If the command is run again, it does only what is unfinished or has changed.
    """,
)

RESCORE = Command(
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
    run=lazily("decoding.rescore"),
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

ADAPT_ONLINE = Command(
    summary="Update the model's own parameters as each speaker goes on, and rescore.",
    arguments=(
        *RESCORE.arguments[:3],
        Argument(
            "out-decode-dir", "Receives the new lattices. Its parent directory has the model."
        ),
    ),
    example="kaldi-bayes adapt-online data/lang data/test exp/tri2/decode_test "
    "exp/tri2_bayes/decode_online_test",
    options=(OnlineStageOptions, SpeakerOptions, DecodeAgainOptions, JobOptions, *ONLINE_OPTIONS),
    main=("method", "step", "supervision", "transform_dir", "nj", "cmd", "stage", "skip_scoring"),
    run=lazily("decoding.rescore", "adapt_online"),
    details="""
        These methods are for research. To follow a speaker in practice, use `rescore
        --block=incremental`.

        Each lattice is rescored with the model that the speaker's earlier utterances gave, and is
        then learnt from. Utterances are taken in the order of their times in `segments`, or else as
        `spk2utt` lists them. Only acoustic costs change. In a SAT system, `final.alimdl` adapts, or
        `final.mdl` if you give `--transform-dir`.

        As in `rescore`, step 0 writes the lattices and step 1 scores them.
    """,
)
