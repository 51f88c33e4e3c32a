"""Decide how many jobs there are, and which speakers each one gets."""

import os
from collections import deque
from collections.abc import Mapping, Sequence, Sized

from kaldi_bayes.errors import InputError
from kaldi_bayes.settings.jobs import JobOptions


def available_cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def choose_num_jobs(options: JobOptions, most: int, usual: int = 0) -> int:
    """Return `--nj`, or else `usual`, or else the number of cores; never more than `most`."""
    if options.nj > most > 0:
        options.warn_if_given("nj", f"above {most}, since the work has no more parts")
    return max(1, min(options.nj or usual or available_cores(), most))


def split_speakers(spk2utt: Mapping[str, Sized], num_jobs: int) -> list[list[str]]:
    """Return each job's speakers, the same that `utils/split_data.sh` would give it.

    Jobs start with equal runs of speakers. Neighbours then pass a speaker across their border
    for as long as that brings their numbers of utterances closer.
    """
    if not 1 <= num_jobs <= len(spk2utt):
        raise InputError(f"Cannot split {len(spk2utt)} speakers into {num_jobs} jobs. Lower --nj.")
    runs: list[deque[str]] = [deque() for _ in range(num_jobs)]
    for position, speaker in enumerate(spk2utt):
        runs[position * num_jobs // len(spk2utt)].append(speaker)
    loads = [sum(len(spk2utt[speaker]) for speaker in run) for run in runs]

    def pass_speaker(giver: int, taker: int) -> bool:
        size = len(spk2utt[runs[giver][-1 if taker > giver else 0]])
        if not 0 < size < loads[giver] - loads[taker]:
            return False
        if taker > giver:
            runs[taker].appendleft(runs[giver].pop())
        else:
            runs[taker].append(runs[giver].popleft())
        loads[giver] -= size
        loads[taker] += size
        return True

    borders = [(i, j) for i in range(num_jobs) for j in (i + 1, i - 1) if 0 <= j < num_jobs]
    while sum(pass_speaker(*border) for border in borders):
        pass
    return [list(run) for run in runs]


def split_utterances(
    spk2utt: Mapping[str, Sequence[str]], num_jobs: int
) -> list[dict[str, list[str]]]:
    """Give each job an equal run of the utterances, by speaker. Jobs may then share a speaker."""
    pairs = [(speaker, utt) for speaker, utts in spk2utt.items() for utt in utts]
    shares: list[dict[str, list[str]]] = [{} for _ in range(num_jobs)]
    for position, (speaker, utt) in enumerate(pairs):
        shares[position * num_jobs // len(pairs)].setdefault(speaker, []).append(utt)
    return shares
