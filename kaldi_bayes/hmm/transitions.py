"""Kaldi's transition model as look-up tables."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from kaldi_bayes import ragged
from kaldi_bayes.arrays import Bools, Floats, Ints
from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.io.objects import TransitionModel


@dataclass(frozen=True)
class Transitions:
    """Tables by transition-id (entry 0 is unused) and by transition-state (counted from 0)."""

    AMBIGUOUS: ClassVar[int] = -2

    source: TransitionModel
    state: Ints  # by id: its transition-state
    pdf: Ints  # by id
    target: Ints  # by id: the HMM state that it enters, or -1 if it leaves the phone
    is_self_loop: Bools  # by id
    log_prob: Floats  # by id
    first_id: Ints  # by transition-state, and one more: it owns ids first_id[s]:first_id[s + 1]
    state_phone: Ints  # by transition-state
    hmm_state: Ints  # by transition-state
    state_pdf: Ints  # by transition-state

    @classmethod
    def of(cls, model: TransitionModel) -> "Transitions":
        """Number the transitions as Kaldi does: by transition-state, then in topology order."""
        rows = [(0, 0, 0, 0)]
        for state, (phone, hmm_state, forward_pdf, loop_pdf) in enumerate(model.tuples.tolist()):
            topology = model.topology[phone]
            for target, _ in topology[hmm_state].transitions:
                loops, leaves = target == hmm_state, topology[target].forward_pdf_class < 0
                rows.append(
                    (state, loop_pdf if loops else forward_pdf, -1 if leaves else target, loops)
                )
        states, pdfs, targets, self_loops = np.array(rows, np.int64).T.copy()
        first_id = 1 + ragged.offsets_of(np.bincount(states[1:], minlength=len(model.tuples)))
        phones, hmm_states, state_pdfs, _ = model.tuples.astype(np.int64).T.copy()
        log_probs = model.log_probs.astype(np.float64)
        by_id = states, pdfs, targets, self_loops.astype(bool), log_probs
        return cls(model, *by_id, first_id, phones, hmm_states, state_pdfs)

    @cached_property
    def probability(self) -> Floats:
        """Each transition's probability, which is never quite 0."""
        return np.exp(np.maximum(self.log_prob, -35.0))

    @cached_property
    def silence_phones(self) -> tuple[int, ...]:
        """The phones that look like silence, for when no lang directory says which are.

        They are those whose HMM can go back to an earlier state. If none can, or all, it is the
        first phone: Kaldi and the Montreal Forced Aligner both number silence first.
        """
        topology = self.source.topology
        looping = [
            phone
            for phone, states in sorted(topology.items())
            if any(to < at for at, state in enumerate(states) for to, _ in state.transitions)
        ]
        return tuple(looping) if 0 < len(looping) < len(topology) else (min(topology),)

    @cached_property
    def leaving_probability(self) -> Floats:
        """By transition-state: the chance of leaving it at a frame, or 1 over its mean duration."""
        leaving = self.probability[1:] * ~self.is_self_loop[1:]
        return np.bincount(self.state[1:], leaving).astype(np.float64)

    @cached_property
    def state_numbers(self) -> dict[tuple[int, int, int], int]:
        """The transition-state of each (phone, HMM state, pdf)."""
        triples = self.source.tuples[:, :3].tolist()
        return {(phone, state, pdf): i for i, (phone, state, pdf) in enumerate(triples)}

    @cached_property
    def sole_states(self) -> Ints:
        """By phone and HMM state: its one transition-state, AMBIGUOUS, or -1 if it has none."""
        table = np.full((self.state_phone.max() + 1, self.hmm_state.max() + 1), -1)
        for (phone, state, _), number in self.state_numbers.items():
            table[phone, state] = number if table[phone, state] == -1 else self.AMBIGUOUS
        return table

    def held(self, phone: int, frames: int) -> Ints:
        """Return a path through one phone that lasts so many frames, which must be enough.

        It takes the shortest way, and stays in the last state of that which has a self-loop.
        """
        ways: list[tuple[list[int], int]] = [([], 0)]
        for tids, place in ways:  # It grows as it is read.
            if place < 0:
                break
            state = np.flatnonzero((self.state_phone == phone) & (self.hmm_state == place))[0]
            own = range(*self.first_id[state : state + 2])
            ways += [([*tids, t], self.target[t]) for t in own if not 0 <= self.target[t] <= place]
        loops = np.flatnonzero(self.is_self_loop & np.isin(self.state, self.state[tids]))
        after = 1 + self.state[tids].tolist().index(self.state[loops[-1]])
        path = np.insert(tids, after, np.full(max(frames - len(tids), 0), loops[-1]))
        return np.asarray(path[:frames], np.int32)

    def check(self, tids: Ints) -> None:
        """Raise UtteranceError unless every transition-id belongs to this model."""
        if tids.size and not (tids.min() >= 1 and tids.max() < len(self.pdf)):
            wrong = tids.min() if tids.min() < 1 else tids.max()
            raise UtteranceError(
                f"transition-id {wrong} is not among the model's {len(self.pdf) - 1}; "
                "was the lattice or alignment made with another model?"
            )

    def pdfs_of_phones(self, phones: Ints | list[int], num_pdfs: int) -> Bools:
        """Return, for each pdf, whether one of `phones` uses it."""
        used = np.zeros(num_pdfs, bool)
        used[self.pdf[1:][np.isin(self.state_phone[self.state[1:]], phones)]] = True
        return used
