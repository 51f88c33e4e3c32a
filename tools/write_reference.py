#!/usr/bin/env python3
"""Write docs/commands.md and the Python interface's keywords, from the options' declarations.

Usage: tools/write_reference.py
"""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    sys.path.insert(0, str(ROOT))
    from kaldi_bayes.api.signatures import keywords_module
    from kaldi_bayes.cli.manual import reference_page

    (ROOT / "docs" / "commands.md").write_text(reference_page(), encoding="utf-8")
    (ROOT / "kaldi_bayes" / "api" / "keywords.py").write_text(keywords_module(), encoding="utf-8")


if __name__ == "__main__":
    main()
