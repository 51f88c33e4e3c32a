import re

import numpy as np
import pytest

from kaldi_bayes.io.subtitles import format_srt


def test_a_short_sentence_is_one_subtitle():
    found = format_srt([[(0.5, 1, "é")], [], [(3723.0004, 3723.9996, "b")]])
    assert (
        found.decode()
        == "1\n00:00:00,500 --> 00:00:01,000\né\n\n2\n01:02:03,000 --> 01:02:04,000\nb\n\n"
    )


@pytest.mark.parametrize("seed", range(10))
def test_a_long_one_keeps_its_words_within_the_usual_limits_and_breaks_at_a_pause(seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.1, 0.6, 61))
    words = [
        (times[i] + (i >= 23), times[i + 1] + (i >= 23), "w" * rng.integers(8) + str(i))
        for i in range(60)
    ]
    cues = [cue.split("\n") for cue in format_srt([words]).decode().strip().split("\n\n")]
    assert " ".join(" ".join(cue[2:]) for cue in cues).split() == [word for *_, word in words]
    assert any(cue[2].split()[0] == words[23][2] for cue in cues)
    for _, span, *lines in cues:
        start, end = (float(each.replace(",", ".")) for each in re.findall(r"\d+,\d+", span))
        assert 0 < end - start <= 7.001 and len(lines) <= 2 and max(map(len, lines)) < 48
