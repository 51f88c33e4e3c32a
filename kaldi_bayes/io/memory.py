"""How much memory a job can have."""

from contextlib import suppress
from pathlib import Path

from kaldi_bayes.system import memory_limits

_GROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def most_memory() -> int:
    """Return the least of the machine's memory, a container's limit and `ulimit -v`, in bytes."""
    limits = memory_limits()
    for path in _GROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)
