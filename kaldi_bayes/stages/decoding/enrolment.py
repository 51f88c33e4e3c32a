"""Check the options for enrolment, transcripts and saved states, and report on their use."""

import logging
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.jobs import check_failures
from kaldi_bayes.settings.speakers import SpeakerOptions
from kaldi_bayes.speaker.blocks import Block
from kaldi_bayes.speaker.state import State
from kaldi_bayes.stages.decoding.groups import utterances_by_group
from kaldi_bayes.stages.decoding.saved_states import saved_states, state_path

log = logging.getLogger(__name__)


def check_supervision(block: Block, options: SpeakerOptions, names: Collection[str]) -> list[Path]:
    """Raise InputError unless the options suit the block and the speakers or groups in `names`.

    Return the saved states to go on from. One of them is loaded into `block`, as a test.
    """
    if not isinstance(block, State):
        for flag in options.changed():
            if flag.name != "groups":
                raise InputError(
                    f"{flag.spelling} needs a speaker's state: use --block=incremental or folds, "
                    "with a method that estimates a transform, such as vb, map or ml."
                )
        return []
    if block.looks_ahead and options.ali_dir is not None:
        raise InputError(
            "With --step=0, --strategy=1 or --block=folds, --ali-dir would show an utterance its "
            "own transcript. Give transcribed speech as --enrol-data."
        )
    if options.enrol_data is not None:
        enrolled = utterances_by_group(DataDir(options.enrol_data), options.groups)
        missing = [name for name in names if name not in enrolled]
        if len(missing) == len(names):
            raise InputError(f"{options.enrol_data} has none of the speakers, such as {missing[0]}")
        if missing:
            log.warning("%d speakers, such as %s, have no enrolment.", len(missing), missing[0])
        if strangers := [name for name in enrolled if name not in names]:
            log.warning(
                "%d speakers of %s, such as %s, match none of those to be rescored.",
                *(len(strangers), options.enrol_data, strangers[0]),
            )
    if options.resume_from is None:
        return []
    paths = saved_states(options.resume_from)
    wanted = {state_path(options.resume_from, name) for name in names}
    block.load(next((path for path in paths if path in wanted), paths[0]))
    return paths


def report_supervision(counts: Counter[str], options: SpeakerOptions, max_failed: float) -> None:
    """Log what the states learnt from. Raise InputError if too much of it could not be used."""
    if options.resume_from is not None:
        level = logging.INFO if counts["resumed"] else logging.WARNING
        log.log(level, "Resumed %d states, and began %d.", counts["resumed"], counts["not resumed"])
    if options.enrol_data is not None:
        enrolment = Counter(done=counts["enrolled"], failed=counts["not enrolled"])
        check_failures(enrolment, max_failed, "enrolment utterances")
        log.info("Enrolled on %d utterances, failed %d.", enrolment["done"], enrolment["failed"])
    if options.ali_dir is not None:
        if not counts["supervised"]:
            raise InputError(f"{options.ali_dir} has an alignment for none of the utterances")
        log.info("Learnt from %d transcripts, of %d.", counts["supervised"], counts["done"])
