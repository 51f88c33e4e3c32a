#!/usr/bin/env python3
"""Write train, dev and test, a dictionary and a bigram from the speechocean762 corpus.

Usage: local/prepare_data.py <corpus-dir> <data-dir>
"""

import math
import shlex
import sys
from collections import Counter
from itertools import pairwise
from pathlib import Path

DISCOUNT = 0.8
START, END = "<s>", "</s>"


def read_rows(path):
    if not path.is_file():
        sys.exit(f"{path}: no such file. Is this the directory that has WAVE/?")
    return [line.split() for line in path.read_text("utf-8").splitlines() if line.strip()]


def read_table(path):
    return {key: " ".join(rest) for key, *rest in read_rows(path)}


def write_lines(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines), "utf-8")


def write_set(corpus, half, speakers, target):
    """Write one data directory. Each utterance's name starts with its speaker's, for sorting."""
    owners = read_table(corpus / half / "utt2spk")
    names = {utt: f"s{spk}-{utt}" for utt, spk in owners.items() if spk in speakers}
    text, audio = (read_table(corpus / half / name) for name in ("text", "wav.scp"))

    def wav(utt):
        path = str((corpus / audio[utt]).resolve())
        return path if shlex.quote(path) == path else f"cat {shlex.quote(path)} |"

    for file, value in (
        ("utt2spk", lambda u: f"s{owners[u]}"),
        ("text", text.get),
        ("wav.scp", wav),
    ):
        write_lines(target / file, sorted(f"{name} {value(utt)}" for utt, name in names.items()))
    spoken = {spk: sorted(n for utt, n in names.items() if owners[utt] == spk) for spk in speakers}
    write_lines(target / "spk2utt", sorted(f"s{spk} {' '.join(spoken[spk])}" for spk in speakers))
    for file in ("spk2age", "spk2gender"):
        table = read_table(corpus / half / file)
        write_lines(target / file, sorted(f"s{spk} {table[spk]}" for spk in speakers))


def write_dictionary(lexicon, target):
    """Write the lexicon without its stress marks, and return its words."""
    entries = {(word, *(phone.rstrip("012") for phone in phones)) for word, *phones in lexicon}
    write_lines(target / "lexicon.txt", sorted(map(" ".join, {*entries, ("<UNK>", "SIL")})))
    (target / "lexiconp.txt").unlink(missing_ok=True)  # Kaldi would prefer an old one.
    write_lines(target / "nonsilence_phones.txt", sorted({p for e in entries for p in e[1:]}))
    write_lines(target / "silence_phones.txt", ["SIL"])
    write_lines(target / "optional_silence.txt", ["SIL"])
    write_lines(target / "extra_questions.txt", [])
    return sorted({entry[0] for entry in entries})


def bigram(sentences, words):
    """Yield the lines of an FST: interpolated Kneser-Ney, over an add-half unigram."""
    known = set(words)
    padded = ([START, *(word for word in each if word in known), END] for each in sentences)
    pairs = Counter(pair for each in padded for pair in pairwise(each))
    contexts = Counter(word for _, word in pairs)
    unigram = {w: (contexts[w] + 0.5) / (len(pairs) + (len(words) + 1) / 2) for w in (*words, END)}
    followers = {word: {} for word in (START, *words)}
    for (history, word), count in sorted(pairs.items()):
        followers[history][word] = count
    states = {history: state for state, history in enumerate(followers)}
    no_history = len(states)

    def line(state, word, probability):
        arc = "" if word == END else f"{states[word]} {word} {word} "
        return f"{state} {arc}{-math.log(probability):.6g}"

    for history, counts in followers.items():
        total = sum(counts.values())
        spare = DISCOUNT * len(counts) / total if counts else 1
        for word, count in counts.items():
            yield line(states[history], word, (count - DISCOUNT) / total + spare * unigram[word])
        yield f"{states[history]} {no_history} #0 <eps> {math.log(1 / spare):.6g}"
    for word, probability in unigram.items():
        yield line(no_history, word, probability)


def main(corpus, data):
    write_set(corpus, "train", set(read_table(corpus / "train" / "spk2age")), data / "train")
    ages = read_table(corpus / "test" / "spk2age")
    by_age = sorted(ages, key=lambda speaker: (int(ages[speaker]), speaker))
    write_set(corpus, "test", set(by_age[0::3]), data / "dev")
    write_set(corpus, "test", set(by_age[1::3]), data / "test")
    words = write_dictionary(read_rows(corpus / "resource" / "lexicon.txt"), data / "local/dict")
    sentences = [row[1:] for row in read_rows(data / "train" / "text")]
    write_lines(data / "local" / "G.txt", bigram(sentences, words))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
