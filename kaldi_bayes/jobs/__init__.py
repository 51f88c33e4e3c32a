"""Run a step of a stage as numbered jobs, here or through Kaldi's `$cmd`, and resume it."""

from kaldi_bayes.jobs.claims import claim, scratch_of, temporary_folder, whole_run
from kaldi_bayes.jobs.drafts import draft_of, replace_files, replacing
from kaldi_bayes.jobs.runner import check_failures, run_jobs
from kaldi_bayes.jobs.splitting import choose_num_jobs, split_speakers, split_utterances
from kaldi_bayes.jobs.worker import Job, JobError, noted
