"""Run a step of a stage as numbered jobs, here or through Kaldi's `$cmd`, and resume it."""

from kaldi_bayes.jobs.runner import check_failures, check_idle, run_jobs
from kaldi_bayes.jobs.splitting import choose_num_jobs, split_speakers
from kaldi_bayes.jobs.worker import Job, JobError

__all__ = [
    "Job",
    "JobError",
    "check_failures",
    "check_idle",
    "choose_num_jobs",
    "run_jobs",
    "split_speakers",
]
