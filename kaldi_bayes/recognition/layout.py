"""A label's utterances as pieces, each of one voice, and the way back to whole utterances."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import groupby

import numpy as np

from kaldi_bayes import io
from kaldi_bayes.arrays import Floats
from kaldi_bayes.hmm.lattice import SortedLattice
from kaldi_bayes.recognition.rescoring import Speech, kept

_RAW_ROOM = 64 << 20  # Bytes of raw features that are kept. That is three hours.


@dataclass(frozen=True)
class Piece:
    """Some frames of an utterance, which are decoded as a sentence unless they have no `voice`."""

    utterance: str
    start: int
    stop: int  # 0 for an utterance whose features cannot be used
    voice: int | None
    is_whole: bool = False

    @property
    def key(self) -> str:
        """Its name, which gives its frames as a range in an `.scp` file does."""
        return self.utterance + f"[{self.start}:{self.stop - 1}]" * (not self.is_whole)


@dataclass(frozen=True)
class Recorded:
    """A label's raw features, with what makes the model's from them."""

    raw: Callable[[str], Floats]
    pipeline: io.FeaturePipeline
    stats: Callable[[], Floats | None]  # the label's, for CMVN

    def keeping(self) -> "Recorded":
        """Return the same, but read a long utterance only once for all its pieces."""
        return replace(self, raw=lru_cache(1)(kept(self.raw, lambda _, x: x.nbytes, _RAW_ROOM)))

    def features(self, piece: Piece, stats: Floats | None = None) -> Floats:
        """Return a piece's features, normalised with some statistics or else with the label's."""
        raw = self.raw(piece.utterance)[piece.start : piece.stop]
        return self.pipeline.apply(raw, self.stats() if stats is None else stats)


@dataclass(frozen=True)
class Layout:
    """Every frame of a label's utterances is in one piece. Voices are numbered as they appear."""

    label: str
    pieces: tuple[Piece, ...]  # by utterance, and then in the order of time
    stats: tuple[list[list[float]], ...] = ()  # each voice's for CMVN, unless the label's serve

    @cached_property
    def voices(self) -> dict[str, list[Piece]]:
        """The pieces of each voice, by its name. The one that has the most speech comes first."""
        found: dict[int, list[Piece]] = {}
        for piece in self.pieces:
            if piece.voice is not None:
                found.setdefault(piece.voice, []).append(piece)
        order = sorted(found, key=lambda n: sum(each.start - each.stop for each in found[n]))
        return {self.label + f"-voice{n + 1}" * (len(found) > 1): found[n] for n in order}

    @property
    def is_plain(self) -> bool:
        """Whether it is one person's whole utterances, so that there is nothing to change."""
        return all(piece.is_whole and piece.voice == 0 for piece in self.pieces)

    @property
    def spoken(self) -> dict[str, list[tuple[str, Piece]]]:
        """Each utterance's pieces that have a voice, with its name."""
        names = {own[0].voice: name for name, own in self.voices.items()}
        return {
            key: [(names[piece.voice], piece) for piece in own if piece.voice is not None]
            for key, own in groupby(self.pieces, lambda piece: piece.utterance)
        }

    def turns(self) -> Iterator[tuple[str, Piece]]:
        """Yield each run of one voice in an utterance, with its name."""
        for own in self.spoken.values():
            turns: list[tuple[str, Piece]] = []
            for name, piece in own:
                if turns and (turns[-1][0], turns[-1][1].stop) == (name, piece.start):
                    piece = replace(piece, start=turns.pop()[1].start)
                turns.append((name, piece))
            yield from (turn for turn in turns if turn[1].stop)

    def speech(
        self, name: str, whole: Speech, recorded: Recorded, for_kaldi: bool = False
    ) -> Speech:
        """Return one voice's share of the `whole` label's speech. It has no lattices.

        If a transform is wanted `for_kaldi`, it has the features under the label's CMVN too.
        """
        pieces = {piece.key: piece for piece in self.voices[name]}
        own = {
            key for key, piece in pieces.items() if key in whole.own or piece.utterance in whole.own
        }
        stats = np.array(self.stats[self.voices[name][0].voice or 0]) if self.stats else None

        def features(key: str, stats: Floats | None = stats) -> Floats:
            piece = pieces[key]
            return recorded.features(piece, stats) if piece.stop else whole.features(key)

        cut = {key for key, piece in pieces.items() if not piece.is_whole}
        speech = Speech(name, [*pieces], own, features, cut=cut)
        if stats is None or not for_kaldi:
            return speech
        return replace(speech, recorded=partial(features, stats=None))

    def joined(
        self,
        lattices: Iterable[tuple[str, io.Lattice | None]],
        silence: Callable[[int], SortedLattice],
        wanted: Container[str],
    ) -> Iterator[tuple[str, io.Lattice | None]]:
        """Turn pieces' lattices into the `wanted` utterances', each as soon as it is complete.

        A piece that has none is `silence` of its length, unless all the speech has none.
        """
        waiting: dict[str, io.Lattice | None] = {}
        utterances = {
            key: list(own) for key, own in groupby(self.pieces, lambda piece: piece.utterance)
        }
        owners = {piece.key: piece.utterance for piece in self.pieces if piece.voice is not None}
        due = {key: sum(p.voice is not None for p in own) for key, own in utterances.items()}
        for key in (key for key, count in due.items() if not count and key in wanted):
            yield key, silence(utterances[key][-1].stop).to_lattice()
        for key, lattice in lattices:
            waiting[key] = lattice
            due[utterance := owners[key]] -= 1
            if not due[utterance]:
                own = {piece: waiting.pop(piece.key, None) for piece in utterances[utterance]}
                yield utterance, _joined(own, silence)


def _joined(
    lattices: Mapping[Piece, io.Lattice | None], silence: Callable[[int], SortedLattice]
) -> io.Lattice | None:
    if len(lattices) == 1 or all(each is None for each in lattices.values()):
        return next(iter(lattices.values()))
    return SortedLattice.chain(
        silence(piece.stop - piece.start) if own is None else SortedLattice.of(own)
        for piece, own in lattices.items()
    ).to_lattice()
