"""A table whose values stay on disk, or are not made, until they are asked for."""

from collections.abc import Callable, Collection, Iterator, Mapping

from kaldi_bayes.io.codec import T


class Lookup(Mapping[str, T]):
    """Calls `read` each time that one of the `keys` is asked for."""

    def __init__(self, keys: Collection[str], read: Callable[[str], T]) -> None:
        self._keys, self._read = keys, read

    def __getitem__(self, key: str) -> T:
        if key not in self._keys:
            raise KeyError(key)
        return self._read(key)

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)
