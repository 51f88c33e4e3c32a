"""Check a pass's inputs against each other, before any earlier result is touched."""

import logging
from collections.abc import Collection
from typing import Any

from kaldi_bayes import io
from kaldi_bayes.errors import InputError, some_of
from kaldi_bayes.experiment.archives import ArchiveIndex
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.readiness import check_ready
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.stages.decoding.groups import utterances_by_group
from kaldi_bayes.stages.decoding.utterances import Sources

log = logging.getLogger(__name__)


def check_sources(
    sources: Sources, groups: Collection[str], jobs: JobOptions, max_failed: float
) -> None:
    """Refuse inputs with which the pass would fail, and warn of keys that match nothing."""
    corpus, options = sources.corpus, sources.options
    for folder in filter(None, (options.ali_dir, options.enrol_ali_dir)):
        corpus.system.check_source(folder, f"The alignments in {folder}")
    check_ready(corpus, jobs, max_failed, lattices=sources.lattices)
    assert sources.lattices is not None
    _known_keys(sources.lattices, io.LATTICE, "lattices", corpus.data)
    if sources.alignments is not None:
        utts = _known_keys(sources.alignments, io.INT_VECTOR, "alignments", corpus.data)
        if not utts:
            raise InputError(f"{options.ali_dir} has an alignment for none of the utterances")
        check_ready(corpus, jobs, 1, alignments=sources.alignments, utts=utts)
    if (enrolment := sources.enrolment) is not None:
        enrolled = utterances_by_group(enrolment.data, options.groups)
        utts = [utt for name in groups for utt in enrolled.get(name, ())]
        check_ready(enrolment, jobs, max_failed, alignments=sources.enrol_alignments, utts=utts)


def _known_keys(index: ArchiveIndex, codec: io.Codec[Any], what: str, data: DataDir) -> list[str]:
    """Return the keys that are utterances of `data`, and warn of any others."""
    with index.open(codec) as table:
        keys = list(table)
    if strangers := [key for key in keys if key not in data.utt2spk]:
        log.warning(
            "Leaving out %d %s in %s that %s does not list: %s",
            *(len(strangers), what, index.source, data / "utt2spk", some_of(strangers)),
        )
    return [key for key in keys if key in data.utt2spk]
