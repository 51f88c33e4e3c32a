"""The filter `rescore-lattice`."""

from pathlib import Path

from kaldi_bayes import io
from kaldi_bayes.experiment.system import System
from kaldi_bayes.inference.hypotheses import UNUSABLE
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
    with counting(failure.max_failed) as (job, files):
        source = Features(feats, system.model, fmllr, files)
        writer = files.enter_context(io.TableWriter(output, io.LATTICE))
        for utt, lattice in io.read_table(lattices, io.LATTICE):
            try:
                speech = source.checked(utt, source.get(utt))
                _, result = speech.rescore(lattice, method, system.model)
                job.counts.update(result.tallies)
                lattice = result.lattice.to_lattice()
                job.done()
            except UNUSABLE as error:
                job.failed(utt, f"{lattices}, key {utt}: {error}")
            writer.write(utt, lattice)
