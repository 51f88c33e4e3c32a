"""Link the shell scripts that come with the package into a Kaldi recipe."""

import logging
import os
from collections.abc import Iterable
from pathlib import Path

from kaldi_bayes.errors import InputError, absence

log = logging.getLogger(__name__)

_SCRIPTS = Path(__file__).resolve().parents[1] / "recipe"
_ANY_STAGE = "stage.sh"  # It runs the stage that its link is named after.


def link_recipe(recipe_dir: Path, stages: Iterable[str]) -> None:
    """Fill `local/bayes/` with links. Those of any earlier installation are replaced."""
    if not recipe_dir.is_dir():
        raise InputError(absence(recipe_dir, "directory"))
    folder = recipe_dir / "local" / "bayes"
    links = {folder / path.name: path for path in _SCRIPTS.glob("*.sh") if path.name != _ANY_STAGE}
    links |= {folder / f"{name.replace('-', '_')}.sh": _SCRIPTS / _ANY_STAGE for name in stages}
    for link in links:
        ours = link.is_symlink() and link.readlink().parts[-3:-1] == _SCRIPTS.parts[-2:]
        if os.path.lexists(link) and not ours:
            raise InputError(f"{link} exists, and is not a link that this made. Move it away.")
    folder.mkdir(parents=True, exist_ok=True)
    for link, script in links.items():
        if not (link.is_symlink() and link.readlink() == script):  # A recipe may be running it.
            link.unlink(missing_ok=True)
            link.symlink_to(script)
    log.info("Linked %d scripts into %s.", len(links), folder)
