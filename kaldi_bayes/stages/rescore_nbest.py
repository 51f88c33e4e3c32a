"""The filter `rescore-nbest`."""

from collections.abc import Iterator
from itertools import groupby, zip_longest
from pathlib import Path
from typing import NamedTuple

from kaldi_bayes import io
from kaldi_bayes.arrays import Ints
from kaldi_bayes.errors import InputError
from kaldi_bayes.experiment.system import System
from kaldi_bayes.inference.lists import costs_in_order, utterance_of_list
from kaldi_bayes.inference.search import UNUSABLE
from kaldi_bayes.options import Options
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.filters import FmllrOptions
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.workflows.filters.reading import Features, counting


class _Hypothesis(NamedTuple):
    key: str
    alignment: Ints
    graph_cost: float
    acoustic_cost: float


def _hypotheses(alignments: str, graph_costs: str, acoustic_costs: str) -> Iterator[_Hypothesis]:
    """Read the three tables in step."""
    graphs, acoustics = (io.read_table(name, io.FLOAT) for name in (graph_costs, acoustic_costs))
    paths = io.read_table(alignments, io.INT_VECTOR)
    for path, graph, acoustic in zip_longest(paths, graphs, acoustics):
        keys = [f"the key {each[0]}" if each else "its end" for each in (path, graph, acoustic)]
        for name, key in zip((graph_costs, acoustic_costs), keys[1:], strict=True):
            if key != keys[0]:
                raise InputError(
                    f"{name} has {key} where {alignments} has {keys[0]}. "
                    "They must come from one run of nbest-to-linear."
                )
        assert path and graph and acoustic
        yield _Hypothesis(path[0], path[1], graph[1], acoustic[1])


def _lists(hypotheses: Iterator[_Hypothesis], name: str) -> Iterator[tuple[str, list[_Hypothesis]]]:
    """Group hypotheses by utterance: all of a key before its last hyphen."""

    def utterance(hypothesis: _Hypothesis) -> str:
        utt, _, rank = hypothesis.key.rpartition("-")
        if not (utt and rank.isascii() and rank.isdigit()):
            raise InputError(f"{name}: the key {hypothesis.key} is not of the form <utt>-<rank>")
        return utt

    seen = set()
    for utt, group in groupby(hypotheses, utterance):
        if utt in seen:
            raise InputError(
                f"{name}: the hypotheses of {utt} are not together. "
                "Keep the order that lattice-to-nbest gives."
            )
        seen.add(utt)
        yield utt, list(group)


def rescore_nbest(
    exp_dir: Path,
    feats: str,
    alignments: str,
    graph_costs: str,
    acoustic_costs: str,
    output: str,
    options: RescoreOptions,
    fmllr: FmllrOptions,
    failure: FailureOptions,
    *extras: Options,
) -> None:
    """Write each hypothesis's new acoustic cost. An utterance that fails keeps its old ones."""
    system = System(exp_dir)
    method = system.method(options, fmllr.fmllr is not None, extras)
    with counting(failure.max_failed) as (job, files):
        source = Features(feats, system.model, fmllr, files)
        writer = files.enter_context(io.TableWriter(output, io.FLOAT))
        for utt, listed in _lists(_hypotheses(alignments, graph_costs, acoustic_costs), alignments):
            keys, paths, graph, costs = zip(*listed, strict=True)
            try:
                speech = source.checked(utt, source.get(utt))
                utterance = utterance_of_list(
                    speech.features, paths, graph, costs, speech.transform
                )
                result = method.rescore(utterance)
                job.counts.update(result.tallies)
                costs = tuple(costs_in_order(utterance, result.lattice))
                job.done()
            except UNUSABLE as error:
                job.failed(utt, f"{alignments}, utterance {utt}: {error}")
            for key, cost in zip(keys, costs, strict=True):
                writer.write(key, cost)
