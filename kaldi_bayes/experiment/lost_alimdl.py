"""Recognise a SAT model whose `final.alimdl` one of Kaldi's scripts has left behind.

`align_basis_fmllr.sh`, `align_si.sh`, `subset_ali_dir.sh` and `train_mmi.sh` all do that. The
directory that still has the file is the lender.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.errors import command
from kaldi_bayes.experiment.directory import Directory
from kaldi_bayes.hmm.gaussians import Gaussians

log = logging.getLogger(__name__)

_LOSS = "can lose half the gain of adaptation"


@dataclass(frozen=True)
class LostAlimdl:
    """An experiment directory that has no `final.alimdl`, with what its `final.mdl` says."""

    models: Directory
    gaussians: Gaussians
    is_mllr_sat: bool

    def for_decoding(self, first_pass: Path | None) -> Path | None:
        """Return the lender: the directory of the first pass's model, or one beside this one."""
        models = self.models
        if (lender := self._find(first_pass)) is not None:
            self._announce(lender)
            if models.existing("mllr.prior") and not models.existing("fmllr.prior"):
                log.warning(
                    "If the priors in %s were trained without final.alimdl, that %s. Train them "
                    "again from %s.",
                    *(models, _LOSS, lender),
                )
        return lender

    def for_training(self, needs_fmllr: bool) -> Path | None:
        """Return a lender beside it. With `needs_fmllr`, one is of no use without `trans.JOB`."""
        if (lender := self._find(None)) is None:
            return None
        if needs_fmllr and not self.models.existing("trans.1"):
            log.warning(
                "%s has the SAT model of %s, without final.alimdl and trans.JOB. It is taken as "
                "speaker-independent, which %s. Train from %s, or from a directory that "
                "steps/align_fmllr.sh has written.",
                *(self.models, lender, _LOSS, lender),
            )
            return None
        self._announce(lender)
        return lender

    def _announce(self, lender: Path) -> None:
        log.warning(
            "%s has a SAT model but no final.alimdl, so that of %s is used. To keep it, run: %s",
            *(self.models, lender, command("cp", lender / "final.alimdl", self.models)),
        )

    def _find(self, first_pass: Path | None) -> Path | None:
        """Look for the missing file. Warn if there may have been one, and it is nowhere."""
        models = self.models
        if self.is_mllr_sat:
            log.warning(
                "%s has lost the final.alimdl that train-sat wrote, which %s.", models, _LOSS
            )
            return None
        for folder in chain(filter(None, [first_pass]), self._neighbours()):
            if _descends_from_sat(self.gaussians, folder):
                return folder
        # steps/align_fmllr.sh leaves transforms beside any model. One that has decoded the first
        # pass in a directory without them is speaker-independent.
        is_plain = (
            first_pass
            and models.shares("final.mdl", first_pass)
            and not any(first_pass.glob("trans.1"))
        )
        if models.existing("trans.1") and not is_plain:
            log.warning(
                "%s has trans.JOB but no final.alimdl, so its model is taken as "
                "speaker-independent. If it was trained with SAT, that %s: copy final.alimdl into "
                "%s from the directory that it was trained in%s.",
                *(models, _LOSS, models),
                ", and train the priors again" if models.existing("mllr.prior") else "",
            )
        return None

    def _neighbours(self) -> Iterator[Path]:
        """Yield Kaldi's directories beside it that have the same `final.mdl`."""
        with suppress(OSError):
            for folder in sorted(Path(os.path.normpath(self.models / "..")).iterdir()):
                if self.models.shares("final.mdl", folder) and not Directory(folder).is_ours:
                    yield folder


def _descends_from_sat(ours: Gaussians, folder: Path) -> bool:
    """Say whether a model is a folder's fMLLR-SAT model, or was trained further from it.

    It then has the same Gaussians, nearer to those of `final.mdl` than to those of `final.alimdl`.
    """
    paths, distances = (folder / "final.mdl", folder / "final.alimdl"), []
    if not all(path.is_file() for path in paths) or (folder / "mllr.sat").exists():
        return False
    for path in paths:
        theirs = Gaussians.of(io.read_object(path, io.GMM_MODEL).gmms)
        if theirs.dim != ours.dim or not np.array_equal(theirs.offsets, ours.offsets):
            return False
        distances.append(np.sum((theirs.means - ours.means) ** 2 * ours.inv_vars))
    return bool(distances[0] < distances[1])
