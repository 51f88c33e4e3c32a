"""Align a data set's transcripts, for the studies of supervised adaptation.

It does what Kaldi's steps/align_si.sh does for a triphone system, so that the studies need no
Kaldi: any pronunciation, and optional silence around each word.
"""

import os
import sys
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np
from workspace import ROOT, Workspace

sys.path.insert(0, str(ROOT))

from kaldi_bayes import io
from kaldi_bayes.experiment.data_dir import DataDir
from kaldi_bayes.experiment.system import System
from kaldi_bayes.hmm.cells import Cells
from kaldi_bayes.kernels.transition_counts import count_transitions

START, END = 0, 1
SCALE = 0.1  # of log-likelihoods and self-loops


def phone_graph(words, silence):
    """Return each position's phone and followers, given each word's pronunciations."""
    phones, followers, ends = [0, 0], defaultdict(list), [START]

    def chain(sequence, before):
        for phone in sequence:
            for position in before:
                followers[position].append(len(phones))
            before = [len(phones)]
            phones.append(phone)
        return before

    for pronunciations in words:
        ends = ends + chain([silence], ends)
        ends = [last for each in pronunciations for last in chain(each, ends)]
    for position in ends + chain([silence], ends):
        followers[position].append(END)
    return phones, followers


def align(model, features, phones, followers):
    """Return the transition-ids of the best path."""
    tables, first, nodes = model.transitions, {}, [None]  # Node 0 takes a frame before the first.
    for left in list(followers):
        for here in set(followers[left]) - {END}:
            for right in followers[here]:
                first[left, here, right] = len(nodes)
                context, phone = [phones[each] for each in (left, here, right)], phones[here]
                for i, state in enumerate(tables.source.topology[phone][:-1]):
                    pdf = model.tree.pdf(context, state.forward_pdf_class)
                    nodes.append(((left, here, right), tables.state_numbers[phone, i, pdf]))

    def entries(left, here):
        return [len(nodes)] if here == END else [first[left, here, r] for r in followers[here]]

    arcs = {(0, to): 0 for here in followers[START] for to in entries(START, here)}
    for number, (triple, state) in enumerate(nodes[1:], 1):
        for tid in range(*tables.first_id[state : state + 2]):
            target = tables.target[tid]
            for to in entries(*triple[1:]) if target < 0 else [first[triple] + target]:
                arcs[number, to] = tid
    (sources, targets), frames = np.array(list(arcs)).T.copy(), len(features)
    pdfs = tables.state_pdf[[state for _, state in nodes[1:]]]
    cells, starts = Cells.covering(pdfs, np.zeros_like(pdfs), np.full_like(pdfs, frames))
    loglikes = np.full((len(nodes), frames + 1), -np.inf)
    scores = cells.score(model.gaussians, features).loglikes
    loglikes[0, 0], loglikes[1:, 1:] = 0, scores[starts[:, None] + np.arange(frames)]
    total, occupancy, _ = count_transitions(
        np.tile([0, frames + 1], (len(nodes), 1)),
        np.arange(len(nodes)) * (frames + 1),
        SCALE * loglikes.ravel(),
        np.searchsorted(sources, np.arange(len(nodes) + 1)),
        targets,
        SCALE * tables.log_prob[list(arcs.values())],
        len(nodes),
        True,
    )
    if not np.isfinite(total):
        sys.exit("An utterance is too short for its transcript.")
    path = [*occupancy.reshape(len(nodes), -1).argmax(0)[1:].tolist(), len(nodes)]
    return np.array([arcs[step] for step in pairwise(path)], np.int32)


def alignments(workspace: Workspace, data: str) -> str:
    """Return a directory that has exp/si's alignments of a data set."""
    os.chdir(workspace.path)  # Features are named from here.
    folder, lang = Path(f"exp/si_ali_{data}"), Path("data/lang")
    if (folder / "ali.1.gz").exists():
        return str(folder)
    folder.mkdir(exist_ok=True)
    model = System(Path("exp/si")).model
    words, lexicon = io.read_symbols(lang / "words.txt"), defaultdict(list)
    for line in (lang / "phones/align_lexicon.int").read_text().splitlines():
        word, _, *phones = map(int, line.split())
        lexicon[words[word]].append(phones)
    unknown = lexicon[(lang / "oov.txt").read_text().strip()]
    silence = int((lang / "phones/optional_silence.int").read_text())
    corpus, pipeline = DataDir(f"data/{data}"), io.FeaturePipeline.from_dir("exp/si")
    with io.TableWriter.to_file(folder / "ali.1.gz", io.INT_VECTOR) as writer:
        for utt, text in corpus.text.items():
            graph = phone_graph([lexicon.get(word, unknown) for word in text], silence)
            writer.write(utt, align(model, corpus.features(utt, pipeline), *graph))
    return str(folder)
