"""Everything that a report says, as data that JSON can hold. The first system is the baseline."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import combinations
from typing import Any

from kaldi_bayes.evaluation.edits import Edits
from kaldi_bayes.evaluation.report import breakdowns, rankings
from kaldi_bayes.evaluation.significance import Bootstrap, matched_pairs
from kaldi_bayes.evaluation.wer import Scorer, Words
from kaldi_bayes.settings.scoring import ReportOptions

Json = dict[str, Any]

FORMAT, VERSION = "kaldi-bayes report", 1


@dataclass(frozen=True)
class Contender:
    """A decode directory at one LM weight and penalty."""

    name: str
    directory: str
    lmwt: float
    penalty: float
    lists: Mapping[str, rankings.Ranked]


def compare(
    data: str,
    references: Mapping[str, Words],
    spk2utt: Mapping[str, Sequence[str]],
    systems: Sequence[Contender],
    options: ReportOptions,
) -> Json:
    """Compare the systems on the utterances of `spk2utt` that they and `references` all have."""
    places = {
        key: (speaker, position)
        for speaker, utterances in spk2utt.items()
        for position, key in enumerate(utterances, 1)
    }
    scored = {
        key: references[key]
        for key in places
        if key in references and all(key in system.lists for system in systems)
    }
    scorer, keys = Scorer(scored), list(scored)
    best = [{key: system.lists[key].words[0] for key in keys} for system in systems]
    aligned = [[Edits.of(scored[key], each[key]) for key in keys] for each in best]
    counts = breakdowns.Counts.of(aligned)
    speakers = [places[key][0] for key in keys]
    bootstrap = Bootstrap.of(counts.errors, counts.words, speakers, seed=options.seed)
    ranked = [[system.lists[key] for key in keys] for system in systems]

    def summary(index: int) -> Json:
        system, errors = systems[index], scorer.score(best[index])
        return {
            "name": system.name,
            "directory": system.directory,
            "lmwt": system.lmwt,
            "penalty": system.penalty,
            "wer": asdict(bootstrap.wer(index)),
            "errors": errors.errors,
            "insertions": errors.insertions,
            "deletions": errors.deletions,
            "substitutions": errors.substitutions,
            "wrong_sentences": errors.wrong_sentences,
        }

    def pair(first: int, second: int) -> Json:
        test = matched_pairs(scored, best[first], best[second])
        change = counts.errors[second] - counts.errors[first]
        return {
            "first": first,
            "second": second,
            "change": asdict(bootstrap.change(first, second)),
            "mapsswe": {**asdict(test), "z": test.z, "p": test.p, "significant": test.significant},
            "better": int((change < 0).sum()),
            "worse": int((change > 0).sum()),
            "different": sum(best[first][key] != best[second][key] for key in keys),
        }

    def most_changed(system: int) -> Json:
        change = (counts.errors[system] - counts.errors[0]).tolist()
        changed = [row for row, key in enumerate(keys) if best[system][key] != best[0][key]]
        changed.sort(key=lambda row: -abs(change[row]))
        utterances = [
            {
                "key": keys[row],
                "change": change[row],
                "columns": _side_by_side(aligned[0][row], aligned[system][row]),
            }
            for row in changed[: options.num_examples]
        ]
        return {"system": system, "utterances": utterances}

    everyone = range(len(systems))
    return {
        "format": FORMAT,
        "version": VERSION,
        "data": data,
        "utterances": len(keys),
        "speakers": len(set(speakers)),
        "words": int(counts.words.sum()),
        "left_out": [key for key in {**places, **references} if key not in scored],
        "bootstrap": {
            "unit": bootstrap.unit,
            "samples": len(bootstrap.samples),
            "seed": options.seed,
        },
        "systems": list(map(summary, everyone)),
        "pairs": [pair(*two) for two in combinations(everyone, 2)],
        "by_speaker": counts.by_name(speakers),
        "by_length": counts.by_range(counts.words.tolist()),
        "by_utterance_position": counts.by_range([places[key][1] for key in keys]),
        "by_word_position": breakdowns.by_word_position(aligned),
        "against_n": rankings.wer_against_n(
            scorer, keys, ranked, int(counts.words.sum()), options.n
        ),
        "entropy": rankings.entropies(ranked, options.n),
        "log_ratios": [
            {"system": index, **rankings.log_ratios(ranked[0], ranked[index])}
            for index in everyone[1:]
        ],
        "most_changed": list(map(most_changed, everyone[1:])),
    }


def _side_by_side(first: Edits, second: Edits) -> list[list[str | None]]:
    """Return columns of the reference's word and each system's, with None for a gap."""
    columns: list[list[str | None]] = []
    for index, (a, b) in enumerate(zip(first.inserted, second.inserted, strict=True)):
        for k in range(max(len(a), len(b))):
            columns.append([None, *(words[k] if k < len(words) else None for words in (a, b))])
        if index < len(first.reference):
            columns.append([first.reference[index], first.heard[index], second.heard[index]])
    return columns
