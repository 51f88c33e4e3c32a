"""HMM topologies and the transition model at the start of a `final.mdl`."""

import numpy as np

from kaldi_bayes.errors import InputError
from kaldi_bayes.io.codec import Sink
from kaldi_bayes.io.matrices import read_vector, write_vector
from kaldi_bayes.io.objects import HmmState, TransitionModel
from kaldi_bayes.io.source import Source, parse_ints, unexpected

Hmm = tuple[HmmState, ...]
MAX_PHONE = 1 << 16
_MOST_LOG_PROB = 0.01  # Rounding may take it a little above 0.


def _read_binary_topology(source: Source) -> list[tuple[list[int], Hmm]]:
    source.int_list()  # The phones, which the next list also gives.
    entry_of_phone = source.int_list()
    count = source.integer()
    two_classes = count == -1
    entries = []
    for entry in range(source.count() if two_classes else count):
        states = []
        for _ in range(source.count()):
            forward = source.integer()
            self_loop = source.integer() if two_classes else forward
            arcs = tuple((source.integer(), source.real()) for _ in range(source.count()))
            states.append(HmmState(forward, self_loop, arcs))
        entries.append((np.flatnonzero(entry_of_phone == entry).tolist(), tuple(states)))
    source.expect("</Topology>")
    return entries


def _read_text_state(source: Source) -> HmmState:
    forward = self_loop = -1
    arcs = []
    while (token := source.token()) != b"</State>":
        if token in (b"<PdfClass>", b"<ForwardPdfClass>"):
            forward = self_loop = source.integer()
        elif token == b"<SelfLoopPdfClass>":
            self_loop = source.integer()
        elif token == b"<Transition>":
            arcs.append((source.integer(), source.real()))
        else:
            raise unexpected("<PdfClass>, <Transition> or </State>", token)
    return HmmState(forward, self_loop, tuple(arcs))


def _read_text_topology(source: Source) -> list[tuple[list[int], Hmm]]:
    entries = []
    while (token := source.token()) == b"<TopologyEntry>":
        source.expect("<ForPhones>")
        phones = parse_ints(list(iter(source.token, b"</ForPhones>"))).tolist()
        states: list[HmmState] = []
        while (token := source.token()) != b"</TopologyEntry>":
            if token != b"<State>" or source.integer() != len(states):
                raise unexpected(f"<State> {len(states)}", token)
            states.append(_read_text_state(source))
        entries.append((phones, tuple(states)))
    if token != b"</Topology>":
        raise unexpected("</Topology>", token)
    return entries


def _can_end(hmm: Hmm) -> bool:
    """Say whether some path takes a frame, and then comes to a state that takes none."""
    waiting = [0] if hmm and hmm[0].forward_pdf_class >= 0 else []
    seen = set(waiting)
    while waiting:
        new = {to for to, _ in hmm[waiting.pop()].transitions} - seen
        seen |= new
        waiting += new
    return any(hmm[state].forward_pdf_class < 0 for state in seen)


def _read_topology(source: Source) -> dict[int, Hmm]:
    source.expect("<Topology>")
    entries = _read_binary_topology(source) if source.binary else _read_text_topology(source)
    for phones, hmm in entries:
        if not all(0 < phone <= MAX_PHONE for phone in phones):
            raise InputError(f"the topology has a phone outside 1 to {MAX_PHONE}")
        if not all(0 <= to < len(hmm) for state in hmm for to, _ in state.transitions):
            raise InputError("the topology has a transition to a state that does not exist")
        if phones and not _can_end(hmm):
            raise InputError(f"the HMM of phone {phones[0]} has no way from its start to its end")
    return {phone: hmm for phones, hmm in entries for phone in phones}


def read_transition_model(source: Source) -> TransitionModel:
    """Read what follows the token `<TransitionModel>`, and check that its parts agree."""
    topology = _read_topology(source)
    token = source.token()
    if token not in (b"<Triples>", b"<Tuples>"):
        raise unexpected("<Triples> or <Tuples>", token)
    width = 3 if token == b"<Triples>" else 4
    tuples = source.integers(width * source.count()).reshape(-1, width)
    tuples = np.ascontiguousarray(tuples[:, [0, 1, 2, width - 1]])
    source.expect("</" + token[1:].decode(), "<LogProbs>")
    log_probs = read_vector(source)
    source.expect("</LogProbs>", "</TransitionModel>")

    num_ids = 0
    for phone, state in tuples[:, :2].tolist():
        if not 0 <= state < len(topology.get(phone, ())):
            raise InputError(f"the topology has no state {state} for phone {phone}")
        num_ids += len(topology[phone][state].transitions)
    if len(log_probs) != num_ids + 1:
        raise InputError(
            f"the model has {num_ids} transition-ids, but {len(log_probs) - 1} probabilities"
        )
    if not (np.isfinite(log_probs[1:]) & (log_probs[1:] < _MOST_LOG_PROB)).all():
        raise InputError("a transition's probability is 0, is above 1, or is not a number")
    with np.errstate(all="ignore"):
        return TransitionModel(topology, tuples, log_probs.astype(np.float32))


def _write_binary_topology(
    sink: Sink, entries: list[tuple[list[int], Hmm]], two_classes: bool
) -> None:
    all_phones = sorted(phone for phones, _ in entries for phone in phones)
    entry_of_phone = np.full(max(all_phones, default=0) + 1, -1)
    for entry, (phones, _) in enumerate(entries):
        entry_of_phone[phones] = entry
    sink.int_list(np.array(all_phones))
    sink.int_list(entry_of_phone)
    if two_classes:
        sink.integer(-1)
    sink.integer(len(entries))
    for _, hmm in entries:
        sink.integer(len(hmm))
        for state in hmm:
            sink.integer(state.forward_pdf_class)
            if two_classes:
                sink.integer(state.self_loop_pdf_class)
            sink.integer(len(state.transitions))
            for to, probability in state.transitions:
                sink.integer(to)
                sink.real(probability)


def _write_text_topology(
    sink: Sink, entries: list[tuple[list[int], Hmm]], two_classes: bool
) -> None:
    for phones, hmm in entries:
        sink.token("\n<TopologyEntry>", "\n<ForPhones>", *map(str, phones), "</ForPhones>")
        for index, state in enumerate(hmm):
            sink.token(f"\n<State> {index}")
            if state.forward_pdf_class >= 0 and two_classes:
                sink.token(f"<ForwardPdfClass> {state.forward_pdf_class}")
                sink.token(f"<SelfLoopPdfClass> {state.self_loop_pdf_class}")
            elif state.forward_pdf_class >= 0:
                sink.token(f"<PdfClass> {state.forward_pdf_class}")
            for to, probability in state.transitions:
                sink.token(f"<Transition> {to}")
                sink.real(probability)
            sink.token("</State>")
        sink.token("\n</TopologyEntry>")


def write_transition_model(sink: Sink, model: TransitionModel) -> None:
    """Write a transition model, with its opening token."""
    # Phones that shared an entry when read share one again, in the same order, because Kaldi
    # compares topologies entry by entry.
    shared: dict[int, tuple[list[int], Hmm]] = {}
    for phone, hmm in model.topology.items():
        shared.setdefault(id(hmm), ([], hmm))[0].append(phone)
    entries = list(shared.values())
    two_classes = any(
        state.forward_pdf_class != state.self_loop_pdf_class for _, hmm in entries for state in hmm
    )
    sink.token("<TransitionModel>", "<Topology>")
    (_write_binary_topology if sink.binary else _write_text_topology)(sink, entries, two_classes)
    sink.token("</Topology>")
    sink.newline()
    name, width = ("Tuples", 4) if two_classes else ("Triples", 3)
    sink.token(f"<{name}>")
    sink.integer(len(model.tuples))
    sink.newline()
    for row in model.tuples:
        sink.integers(row[:width])
        sink.newline()
    sink.token(f"</{name}>", "<LogProbs>")
    write_vector(sink, model.log_probs.astype(np.float32))
    sink.token("</LogProbs>", "</TransitionModel>")
    sink.newline()
