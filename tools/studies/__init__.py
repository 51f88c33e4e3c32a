"""Each module is one study: `run(workspace)` returns its tables as Markdown."""

# The papers' tables were measured with these, whatever `rescore`'s defaults are.
_LIST = "--supervision=nbest", "--n=150", "--depth=30", "--lattice-passes=1", "--stats-weight=0.5"


def on_list(*flags: str) -> tuple[str, ...]:
    """Return `flags`, after those options of N-best rescoring that they leave unnamed."""
    named = {flag.partition("=")[0] for flag in flags}
    return *(flag for flag in _LIST if flag.partition("=")[0] not in named), *flags
