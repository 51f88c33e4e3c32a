"""The filters `rescore-lattice` and `rescore-nbest`."""

from dataclasses import replace
from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.inference.hypotheses import UNUSABLE
from kaldi_bayes.inference.lists import costs_in_order, utterance_of_list
from kaldi_bayes.inference.streams import Utterance
from kaldi_bayes.options import Options
from kaldi_bayes.settings.adaptation import RescoreOptions
from kaldi_bayes.settings.filters import FmllrOptions
from kaldi_bayes.settings.stages import FailureOptions
from kaldi_bayes.stages.filters.reading import Features, counting


def rescore_lattice(
    exp_dir: Path,
    feats: str,
    lattices: str,
    output: str,
    options: RescoreOptions,
    fmllr: FmllrOptions,
    failure: FailureOptions,
    *extras: Options,
) -> None:
    """Write each lattice with new acoustic costs. One that fails is written as it came."""
    system = System(exp_dir).checked()
    method = system.method(options, fmllr.fmllr is not None, extras)
    listener = system.listener(options.listens(fmllr.fmllr is not None))
    with counting(failure.max_failed) as (job, files):
        source = Features(feats, system.model, fmllr, files)
        writer = files.enter_context(io.TableWriter(output, io.LATTICE))
        for utt, lattice in io.read_table(lattices, io.LATTICE):
            try:
                features, given = source.checked(utt, source.get(utt))
                utterance = Utterance(features, SortedLattice.of(lattice), given, utt)
                result = method.rescore(utterance.alone(listener, terse=True))
                job.counts.update(result.tallies)
                lattice = result.lattice.to_lattice()
                job.done()
            except UNUSABLE as error:
                job.failed(utt, f"{lattices}, key {utt}: {error}")
            writer.write(utt, lattice)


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
    system = System(exp_dir).checked()
    method = system.method(options, fmllr.fmllr is not None, extras)
    listener = system.listener(options.listens(fmllr.fmllr is not None))
    with counting(failure.max_failed) as (job, files):
        source = Features(feats, system.model, fmllr, files)
        writer = files.enter_context(io.TableWriter(output, io.FLOAT))
        tables = (alignments, io.INT_VECTOR), (graph_costs, io.FLOAT), (acoustic_costs, io.FLOAT)
        for utt, (keys, paths, graph, costs) in io.read_nbest_lists(*tables):
            try:
                features, given = source.checked(utt, source.get(utt))
                utterance = utterance_of_list(features, paths, graph, costs, given)
                result = method.rescore(replace(utterance, key=utt).alone(listener, terse=True))
                job.counts.update(result.tallies)
                costs = tuple(costs_in_order(utterance, result.lattice))
                job.done()
            except UNUSABLE as error:
                job.failed(utt, f"{alignments}, utterance {utt}: {error}")
            for key, cost in zip(keys, costs, strict=True):
                writer.write(key, cost)
