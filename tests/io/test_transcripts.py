"""Subtitles and Whisper's JSON as transcripts."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kaldi_bayes.errors import UtteranceError
from kaldi_bayes.io.subtitles import format_srt
from kaldi_bayes.io.transcripts import spoken_text

SRT = """2
00:00:03,000 --> 00:00:04,000 X1:10
42

1
00:00:01,000 --> 00:00:02,500
{\\an8}<i>Tom &amp;
Jerry.</i>
3
00:00:05,000-->00:00:06,000
- Yes.
- No.
"""
VTT = """WEBVTT - a title
Kind: captions

NOTE not spoken
nor this

STYLE
::cue { color: red }

opening line
00:01.000 --> 00:02.500 align:start
<v Ann>Tom &amp; Jerry.

00:03.000 --> 00:04.000
42

1:00:05.000 --> 1:00:06.000
- Yes.
- No.
"""
ROLLING = """WEBVTT

00:00:01.000 --> 00:00:02.000
\x20
one<00:00:01.500><c> two</c>

00:00:02.000 --> 00:00:02.010
one two

00:00:02.010 --> 00:00:03.000
one two
three<00:00:02.500><c> four</c>
"""
SEGMENTS = [{"start": 1, "text": " One two."}, {"start": 2, "text": " Three."}]


@pytest.mark.parametrize(("text", "suffix"), [(SRT, ".srt"), (VTT, ".vtt"), (SRT, ".txt")])
def test_subtitles_give_their_lines_in_order_and_nothing_else(text, suffix):
    assert spoken_text(text, suffix) == "Tom & Jerry.\n42\n- Yes.\n- No."


def test_rolling_captions_give_each_line_once():
    assert spoken_text(ROLLING, ".vtt") == "one two\nthree four"


@pytest.mark.parametrize(
    "fields",
    [
        {"text": "?", "segments": SEGMENTS},
        {"transcription": SEGMENTS},
        {"chunks": SEGMENTS},
        SEGMENTS,
    ],
)
def test_whispers_json_gives_a_line_for_each_segment(fields):
    assert spoken_text(json.dumps(fields), ".json") == "One two.\nThree."


@pytest.mark.parametrize(
    ("text", "suffix", "cause"),
    [
        ("just words", ".srt", "no line of times"),
        (SRT.replace("00:00:01,000", "00:0x:01,000"), ".srt", "cannot be read: 00:0x"),
        ('{"segments": [{"te', ".json", "cut short"),
        ('{"tiers": {}}', ".json", "not Whisper's"),
        ("{\\rtf1\\ansi hello}", ".txt", "Save it as plain text"),
    ],
)
def test_what_is_no_such_transcript_is_refused(text, suffix, cause):
    with pytest.raises(UtteranceError, match=cause):
        spoken_text(text, suffix)


def test_plain_text_is_left_as_it_is():
    text = "{cough} At 3:15 --> he left.\n[noise]"
    assert spoken_text(text, ".lab") == text


@settings(derandomize=True, deadline=None)
@given(st.lists(st.lists(st.text("ab1é.,", min_size=1), min_size=1), min_size=1))
def test_our_own_subtitles_are_read_back_word_for_word(sentences):
    timed = [[(9.0 * i, 9.0 * i + 1, word) for word in own] for i, own in enumerate(sentences)]
    found = spoken_text(format_srt(timed).decode(), ".srt")
    assert found.split() == [word for own in sentences for word in own]
