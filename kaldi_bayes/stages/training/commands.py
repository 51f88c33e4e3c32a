"""The arguments, options and help of these commands. `--help` imports only this."""

from kaldi_bayes.settings.commands import Argument, Command, lazily
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.online import HyperparameterOptions
from kaldi_bayes.settings.priors import PriorOptions, TransformOptions
from kaldi_bayes.settings.stages import FailureOptions, TrainPriorOptions
from kaldi_bayes.settings.training import (
    BlockOptions,
    CriterionOptions,
    DmtOptions,
    MpeOptions,
    NewPriorOptions,
    SatOptions,
)

ARGUMENTS = (
    Argument("data-dir", "The training data."),
    Argument("lang-dir", "A lang directory, which says which phones are silence."),
    Argument("src-exp-dir", "The model, with the data's alignments and, for SAT, `trans.JOB`."),
    Argument("denlat-dir", "Lattices of the training data, from `steps/make_denlats.sh`."),
    Argument("exp-dir", "Receives the new system."),
)
ALI_DIR = Argument("ali-dir", "A directory with the model and the data's alignments, `ali.JOB.gz`.")

TRAIN_PRIOR = Command(
    summary="Learn how speakers' transforms vary, from training data or from speech of your own.",
    arguments=(
        Argument(
            "data-dir", "The speech to learn from. One speaker is enough, and more are better."
        ),
        Argument(
            "lang-dir",
            "The lang directory. A graph directory serves unless transcripts must be aligned.",
        ),
        Argument(
            "ali-dir",
            "The directory of the model, or a decode directory of this speech inside that one.",
        ),
        Argument("exp-dir", "Receives a copy of that system, and the priors."),
    ),
    example="kaldi-bayes train-prior data/train data/lang exp/tri3 exp/tri3_bayes",
    options=(TransformOptions, PriorOptions, TrainPriorOptions, JobOptions),
    main=("transform", "num_classes", "nj", "cmd", "stage"),
    run=lazily("training.train_prior"),
    details="""
        `decode` does about as well with the model alone, since it then refines a prior from all
        the speakers that it is given. Train a prior if speakers have little speech each, and
        either come one at a time or must not affect each other's results.

        It learns from the best paths of a decode directory. Given a model's directory, it learns
        from the alignments there (`ali.JOB.gz`) if they are of this speech, and otherwise it aligns
        the transcripts in `<data-dir>/text`. It estimates any fMLLR transforms that are missing.

        A directory with `final.alimdl` is a SAT system. It gets `fmllr.prior` for `final.mdl`,
        `mllr.aliprior` for `final.alimdl`, and `mllr.prior` for use with `rescore --transform-dir`.
        Any other gets `mllr.prior`.

        Step 0 gathers statistics, and step 1 estimates the priors. The chosen rank and shrinkage
        are in `log/est_prior.JOB.log`.
    """,
)

TRAIN_DMT = Command(
    summary="Train transforms that cut the errors of an adapted model (DMTs).",
    arguments=ARGUMENTS,
    example="kaldi-bayes train-dmt data/train data/lang exp/tri3 exp/tri3_denlats exp/tri3_dmt",
    options=(DmtOptions, CriterionOptions, BlockOptions, FailureOptions, JobOptions),
    main=("criterion", "num_iters", "num_classes", "nj", "cmd", "stage"),
    run=lazily("training.train_dmt"),
    details="""
        A discriminative mapping transform (DMT) moves the model's means after they have been
        adapted to a speaker, so that they give fewer errors. `decode` and `rescore` apply it when
        you decode into the new directory.

        It is worth running if you have no strong LM to rescore with. In `decode` it gained 0.6 to
        1.7 points of word error rate with small LMs, and no more than the noise after a large one.
        A job can need 1.5 GB of memory. docs/results.md has the measurements.

        The model and priors are copied, and each prior gets a DMT: `mllr.dmt`, `fmllr.dmt` or
        `mllr.alidmt`. If the source has no priors, they are trained first, with the defaults.

        Step 0 estimates the training speakers' transforms, and each iteration is a further step. A
        rerun goes on after the last finished one.
    """,
)

TRAIN_SAT = Command(
    summary="Train a model for use under transforms of the means (MLLR-SAT).",
    arguments=(*ARGUMENTS[:2], ALI_DIR, ARGUMENTS[-1]),
    example="kaldi-bayes train-sat data/train data/lang exp/tri2 exp/tri2_sat",
    options=(SatOptions, BlockOptions, NewPriorOptions, FailureOptions, JobOptions),
    main=("num_iters", "estimate", "tau", "nj", "cmd", "stage"),
    run=lazily("training.train_sat"),
    details="""
        This command is for research. It is speaker adaptive training (SAT) as in the papers, with
        transforms of the means where Kaldi has transforms of the features. It also trains a prior.

        Training starts from the speaker-independent model, which is `final.alimdl` if there is one,
        and uses that model's prior if it has one with as many classes. That model becomes the new
        `final.alimdl`. The tree and alignments stay, so its graph and lattices still serve.

        Each pass over the data is a step. A rerun goes on after the last finished one.
    """,
)

TRAIN_MPE = Command(
    summary="Train a model by MPE, sMBR or MMI, and estimate its priors again.",
    arguments=ARGUMENTS,
    example="kaldi-bayes train-mpe data/train data/lang exp/tri2 exp/tri2_denlats exp/tri2_mpe",
    options=(MpeOptions, CriterionOptions, NewPriorOptions, FailureOptions, JobOptions),
    main=("criterion", "num_iters", "nj", "cmd", "stage"),
    run=lazily("training.train_mpe"),
    details="""
        This command is for research. It trains the Gaussians discriminatively, by default for
        minimum phone error (MPE).

        Only `final.mdl` changes. In a SAT system, Kaldi's or one from `train-sat`, speakers keep
        the transforms that they have under the source model.

        Each pass over the data is a step. A rerun goes on after the last finished one.
    """,
)

EST_HYPERPARAMETERS = Command(
    summary="Estimate the initial prior of `adapt-online --method=quasi-bayes`.",
    arguments=(
        ARGUMENTS[0],
        ALI_DIR,
        Argument("hyperparameters-out", "Receives the file for `adapt-online --hyperparameters`."),
    ),
    example="kaldi-bayes est-hyperparameters data/train exp/tri2_ali exp/tri2/final.hyper",
    options=(HyperparameterOptions,),
    run=lazily("training.est_hyperparameters"),
    details="""
        This command is for research. The prior is centred on the model itself. Its strength for
        each mean, variance, mixture and HMM state comes, by the method of moments, from how much
        that parameter varies between the training speakers.
    """,
)
