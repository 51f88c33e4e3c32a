"""Who shares a state, and in which order their utterances come."""

import logging
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.data_dir import DataDir

log = logging.getLogger(__name__)


def utterances_by_group(data: DataDir, groups: Path | None) -> dict[str, list[str]]:
    """Return each group's utterances. A speaker that `groups` does not list is a group alone.

    They go by recording and time if there are `segments`, and else speaker by speaker.
    """
    if groups is None:
        return data.spk2utt
    table, grouped = io.read_text_table(groups), dict[str, list[str]]()
    for speaker, fields in table.items():
        if len(fields) != 1:
            raise InputError(f"{groups}, key {speaker}: expected one group")
        if fields[0] in data.spk2utt and fields[0] not in table:
            raise InputError(
                f"{groups}, key {speaker}: the group {fields[0]} has the name of a speaker who is "
                "not in it"
            )
        if speaker in data.spk2utt:
            grouped.setdefault(fields[0], []).extend(data.spk2utt[speaker])
    if not grouped:
        raise InputError(f"{groups} lists no speaker of {data.path}")
    grouped = {name: data.in_order(utts) for name, utts in grouped.items()}
    return grouped | {spk: utts for spk, utts in data.spk2utt.items() if spk not in table}


def warn_of_unknown_speakers(data: DataDir, groups: Path | None) -> None:
    """Name what `groups` lists that matches no speaker, and so may be misspelt."""
    listed = {} if groups is None else io.read_text_table(groups)
    if unknown := [name for name in listed if name not in data.spk2utt]:
        log.warning(
            "%d names in %s, such as %s, match no speaker of %s.",
            *(len(unknown), groups, unknown[0], data),
        )
