"""The keywords' types. tools/write_reference.py writes this file from `settings/`."""

# ruff: noqa: D101
# fmt: off
from pathlib import Path
from typing import Literal, TypedDict


class RescoreKeywords(TypedDict, total=False):
    acwt: float
    num_iters: int
    stats_weight: float
    min_count: float
    tolerance: float
    si_weight: float | None
    method: Literal["vb", "map", "ml", "dmap", "stmb", "etmb", "gibbs", "fi", "none"]
    supervision: Literal["arcs", "nbest", "1best", "lattice"]
    environment: bool
    n: int
    lattice_passes: int
    exact_paths: int | None
    depth: int
    realign: bool | None
    band: int
    final_alignment: bool
    dmap_criterion: Literal["mpe", "mmi"]
    dmap_update: Literal["weak-sense", "reverse-jensen"]
    dmap_iters: int
    dmap_smoothing: float
    dmap_ml_weight: float
    dmap_prior_scale: float
    deweighting: Literal["model", "transform", "state", "component"]
    deweighting_power: float | None
    search: Literal["greedy", "gibbs", "none"]
    search_sweeps: int
    hypothesis_move: Literal["carried", "fixed"]
    chains: int
    sweeps: int
    burn_in: int
    thinning: int
    seed: int


class IncrementalKeywords(RescoreKeywords, total=False):
    strategy: Literal["3", "2", "1", "threshold", 3, 2, 1]
    num_histories: int
    forgetting: float
    learn_from: Literal["best", "all"]
    hypothesis_weight: float
    utterance_variance: float | None
    tree_weight: float
    rate_power: float


class OnlineKeywords(TypedDict, total=False):
    method: Literal["macroscopic", "quasi-bayes", "bias", "map", "bias-map", "mllr", "mllr-map"]
    step: int
    num_iters: int
    supervision: Literal["lattice", "1best"]
    alignment: Literal["forward-backward", "viterbi", "fixed"]
    band: int
    acwt: float
    tau: float
    forgetting: float
    update_flags: str
    epsilon: float | None
    hyperparameters: str | Path | None
    forget_prior: bool
    refresh: float
    predictor: Literal["bayes", "bias", "mllr"]
    u0: float
    num_classes: int
    min_count: float
    covariance: Literal["diagonal", "full"]
    max_memory: float


class DecoderKeywords(TypedDict, total=False):
    beam: float
    max_active: int
    lattice_beam: float
    acwt: float
    first_beam: float
    first_max_active: int
    first_seconds: float
    find_voices: bool
    find_speech: bool
    cut_seconds: float
    method: Literal["vb", "map"]
    supervision: Literal["arcs", "lattice"]
    si_weight: float | None
    environment: bool
    alignment_model: str | Path | None
    adapt_model: str | Path | None
    final_model: str | Path | None
    silence_weight: float | None
    fmllr_update_type: Literal["full", "diag", "offset", "none"]
    hypothesis_weight: float
    utterance_variance: float | None
    tree_weight: float
    rate_power: float
    lmwt: float
    word_ins_penalty: float
    mfcc_config: str | Path | None


class AlignerKeywords(TypedDict, total=False):
    mfcc_config: str | Path | None
    guess_pronunciations: bool
    extra_dictionary: str | Path | None
    boundaries: Literal["viterbi", "posterior"] | None
    exact_transcripts: bool | None
    frame_shift: float | None
    beam: float
    retry_beam: float
    careful: bool
    boost_silence: float
    scale_opts: str
    fmllr_update_type: Literal["full", "diag", "offset", "none"]
    environment: bool
    stats_weight: float


class TrainPriorKeywords(TypedDict, total=False):
    transform: Literal["auto", "mllr", "fmllr"]
    num_classes: int
    structure: Literal["full", "block", "diagonal", "bias"]
    num_blocks: int
    silence_weight: float
    estimator: Literal["em", "sample"]
    rank: int | None
    shrinkage: float | None
    num_components: int
    num_iters: int
    max_failed: float
    block_size: int
    nj: int
    cmd: str
    stage: int
