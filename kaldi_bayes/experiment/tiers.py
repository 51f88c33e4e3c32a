"""A TextGrid's tiers as speakers' turns. It may be an earlier alignment that has been corrected."""

import re
from collections.abc import Iterator, Sequence

from kaldi_bayes.io.textgrids import Interval

_NOTES = re.compile(r"notes?|comments?", re.IGNORECASE)
_KIND = re.compile(  # what an aligner, or a person, calls a tier that is not named for its speaker
    r"(?:(.*?)(?: - |[ _-]))?((?:word|phone) scores|unspoken|typed|"
    r"(?:utterance|text|sentence|word|phone)s?)",
    re.IGNORECASE,
)
_SAID = "", "utterance", "text", "sentence", "word"  # A speaker's first kind with any text is used.
_NOT_WORDS = "<untranscribed>", "<eps>", "sil", "sp"
_PAUSE, _MARGIN = 1.0, 0.25  # seconds, at which a tier of words is cut into turns, and around those


def speakers_of(tiers: Sequence[tuple[str, list[Interval]]]) -> dict[str | None, list[Interval]]:
    """Return what each speaker says. One whom no tier names is None."""
    kinds: dict[str | None, dict[str, list[Interval]]] = {}
    for title, intervals in tiers:
        if _NOTES.fullmatch(title := " ".join(title.split()) or "speaker"):
            continue
        found = _KIND.fullmatch(title)
        speaker, kind = (found[1], found[2].lower().rstrip("s")) if found else (title, "")
        while kind in kinds.get(speaker, ()):
            speaker = f"{speaker or title}'"
        kinds.setdefault(speaker, {})[kind] = [
            each for each in sorted(intervals) if each[2].strip()
        ]
    said = {who: next((kind for kind in _SAID if own.get(kind)), "") for who, own in kinds.items()}
    has_turns = any(kind != "word" and kinds[who].get(kind) for who, kind in said.items())
    return {
        who: list(_turns(kinds[who][kind])) if kind == "word" else kinds[who].get(kind, [])
        for who, kind in said.items()
        if "" in kinds[who] or (kind and not (kind == "word" and has_turns))
    }


def _turns(words: Sequence[Interval]) -> Iterator[Interval]:
    run: list[Interval] = []
    for word in [*(each for each in words if each[2].strip() not in _NOT_WORDS), None]:
        if run and (word is None or word[0] - run[-1][1] > _PAUSE):
            yield run[0][0] - _MARGIN, run[-1][1] + _MARGIN, " ".join(each[2] for each in run)
            run = []
        run += [word] if word else []
