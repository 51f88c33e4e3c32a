"""The arguments, options and help of these commands. `--help` imports only this."""

from kaldi_bayes.settings.adaptation import ListOptions, RescoreOptions
from kaldi_bayes.settings.commands import Argument, Command, lazily
from kaldi_bayes.settings.filters import (
    AdaptModelOptions,
    EstimateOptions,
    FmllrOptions,
    PoolingOptions,
    RegtreeOptions,
    SpaceOptions,
    SpeakerMapOptions,
    StatsOptions,
)
from kaldi_bayes.settings.methods import METHOD_OPTIONS
from kaldi_bayes.settings.priors import PriorOptions
from kaldi_bayes.settings.stages import FailureOptions

PRIOR_DIR = Argument("exp-dir", "The model's directory, or the one that `train-prior` wrote.")

LANG_DIR = Argument("lang-dir", "A lang directory, which says which phones are silence.")

MODEL_DIR = Argument("exp-dir", "The directory with `final.mdl` and, for SAT, `final.alimdl`.")

FEATS = Argument(
    "feats-rspecifier", "The features after CMVN and deltas or LDA, and before any fMLLR.", str
)

SUPERVISION = Argument(
    "supervision-rspecifier", "First-pass lattices, or whatever else --supervision names.", str
)

STATS = Argument(
    "stats-rspecifier", "Statistics from `acc-stats` or `sum-stats`.", str, repeated=True
)

RESCORE_LATTICE = Command(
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
    run=lazily("filters.rescoring", "rescore_lattice"),
    details="""
        It writes the same lattices as `rescore`. Each has every word sequence of its input or, with
        `--supervision=nbest` or `1best`, the N best. An utterance that cannot be adapted to keeps
        its lattice, and is counted as failed.
    """,
)

RESCORE_NBEST = Command(
    summary="Adapt to each utterance, and rescore its N-best list.",
    arguments=(
        PRIOR_DIR,
        FEATS,
        Argument("ali-rspecifier", "The hypotheses' alignments, under keys `<utt>-<rank>`.", str),
        Argument("lm-cost-rspecifier", "Their graph costs, in the same order.", str),
        Argument("ac-cost-rspecifier", "Their unscaled acoustic costs, in the same order.", str),
        Argument("ac-cost-wspecifier", "Receives the new acoustic costs.", str),
    ),
    example="kaldi-bayes rescore-nbest exp/tri3_bayes ark:feats.ark ark:ali ark:lm ark:ac ark:new",
    options=(ListOptions, FmllrOptions, FailureOptions, *METHOD_OPTIONS),
    main=("method", "acwt", "fmllr", "utt2spk"),
    run=lazily("filters.rescoring", "rescore_nbest"),
    details="""
        It stands between Kaldi's `nbest-to-linear` and `linear-to-nbest`. Every hypothesis gets a
        new cost. Only the `--n` best are scored, and the costs of the rest move by the largest rise
        among those. An utterance that cannot be adapted to keeps its costs, and is counted as
        failed.
    """,
)

EST_TRANSFORM = Command(
    summary="Estimate fMLLR or MLLR transforms, in Kaldi's formats.",
    arguments=(
        PRIOR_DIR,
        FEATS,
        SUPERVISION,
        Argument(
            "transform-wspecifier", "Receives a transform for each utterance or speaker.", str
        ),
    ),
    example="kaldi-bayes est-transform exp/tri3_bayes ark:feats.ark ark:in.lats ark:trans",
    options=(EstimateOptions, PoolingOptions, RegtreeOptions, FmllrOptions, FailureOptions),
    main=("method", "supervision", "spk2utt", "write_regtree"),
    run=lazily("filters.transforms", "est_transform"),
    details="""
        For a SAT system, or any directory with `fmllr.prior`, it writes fMLLR matrices for Kaldi's
        `transform-feats`. For any other system, or with `--fmllr`, it writes transforms of the
        means, for `adapt-model` or Kaldi's `gmm-decode-faster-regtree-mllr`.

        An utterance or speaker with no usable speech gets the prior's mean, and is counted as
        failed.
    """,
)

ADAPT_FEATS = Command(
    summary="Estimate fMLLR transforms, and write the adapted features.",
    arguments=(
        PRIOR_DIR,
        FEATS,
        SUPERVISION,
        Argument("feats-wspecifier", "Receives the features for `final.mdl`.", str),
    ),
    example="kaldi-bayes adapt-feats exp/tri3_bayes ark:feats.ark ark:in.lats ark:adapted.ark",
    options=(EstimateOptions, PoolingOptions, FailureOptions),
    main=("method", "supervision", "spk2utt"),
    run=lazily("filters.transforms", "adapt_feats"),
    details="""
        This does what `est-transform` and Kaldi's `transform-feats` do, in one pass over the
        features. Features that are empty or not finite pass through unchanged, and are counted as
        failed.
    """,
)

ADAPT_MODEL = Command(
    summary="Write a Kaldi model that is adapted by one stored MLLR transform.",
    arguments=(
        PRIOR_DIR,
        Argument("model-out", "Receives a `.mdl` file. `-` is standard output.", str),
    ),
    example="""
        kaldi-bayes adapt-model exp/tri2_bayes predictive.mdl
        kaldi-bayes adapt-model --mllr=ark:mllr --key=spk1 exp/tri2_bayes spk1.mdl
    """,
    options=(AdaptModelOptions,),
    run=lazily("filters.adapt_model"),
    details="""
        Without `--mllr`, it writes the papers' frame-independent predictive model, whose variances
        are widened by the prior's spread. Transitions and pdfs keep their numbers, so the new model
        works with the old graph.
    """,
)

ACC_STATS = Command(
    summary="Gather the statistics for a prior, by utterance or by speaker.",
    arguments=(
        LANG_DIR,
        MODEL_DIR,
        FEATS,
        Argument("ali-rspecifier", "The alignments of the training transcripts.", str),
        Argument("stats-wspecifier", "Receives the statistics, as Kaldi vectors.", str),
    ),
    example="kaldi-bayes acc-stats --spk2utt=ark:spk2utt data/lang exp/tri2 "
    "ark:feats.ark ark:ali ark:stats",
    options=(StatsOptions, PoolingOptions, FmllrOptions, FailureOptions),
    run=lazily("filters.priors", "acc_stats"),
    details="""
        This is the first step of `train-prior`, and `est-prior` is the second. For a SAT system's
        `final.mdl`, give the training speakers' transforms in `--fmllr`.
    """,
)

SUM_STATS = Command(
    summary="Add up the statistics of `acc-stats`, by key or by speaker.",
    arguments=(Argument("stats-wspecifier", "Receives the sums.", str), STATS),
    example="kaldi-bayes sum-stats --utt2spk=ark:utt2spk ark:stats ark:stats.1 ark:stats.2",
    options=(SpeakerMapOptions,),
    run=lazily("filters.priors", "sum_stats"),
    details="The keys may come in any order. Partial sums wait in a file in `$TMPDIR`.",
)

EST_PRIOR = Command(
    summary="Estimate a prior from the statistics of `acc-stats`.",
    arguments=(LANG_DIR, MODEL_DIR, STATS, Argument("prior-out", "Receives the prior.")),
    example="kaldi-bayes est-prior data/lang exp/tri2 ark:stats exp/tri2_bayes/mllr.prior",
    options=(SpaceOptions, PriorOptions, SpeakerMapOptions),
    main=("transform", "alimdl", "num_classes", "utt2spk"),
    run=lazily("filters.priors", "est_prior"),
    details="""
        This is the second step of `train-prior`. Each key of the statistics stands for one
        transform. Some speakers are held out to choose the prior's size, so if a speaker has
        several keys, give `--utt2spk` to keep them together. The statistics wait in a temporary
        file in `$TMPDIR`.
    """,
)
