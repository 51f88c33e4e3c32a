"""The words of a transcript that is subtitles, in SRT or WebVTT, or is JSON from Whisper.

Their times are often out by seconds, so they only put the lines in order. pysubs2 is not used,
since it takes WebVTT's notes and the names of its cues for speech.
"""

import html
import json
import re
from contextlib import suppress
from typing import Any

from kaldi_bayes.errors import UtteranceError

_EXPORT, _SAVE = "Export it as a TextGrid, with a tier for each speaker", "Save it as plain text"
UNREAD = {  # What to do with a transcript in a form that is not read.
    **dict.fromkeys((".eaf", ".cha", ".trs", ".exb"), _EXPORT),
    **dict.fromkeys((".docx", ".doc", ".odt", ".rtf", ".pdf", ".pages", ".html"), _SAVE),
    **dict.fromkeys((".ass", ".ssa", ".sub", ".sbv", ".ttml", ".lrc"), "Convert it to SRT"),
    **dict.fromkeys(
        (".csv", ".tsv", ".xlsx", ".xml", ".stm", ".ctm"), "Put its words in a .txt file"
    ),
}

_TIME = r"((?:\d+:)?\d+:\d+(?:[.,]\d+)?)"
_CUE = re.compile(
    rf"^(?:(?<=\n\n)(?!.*-->).+\n|[ \t]*\d+[ \t]*\n)?[ \t]*{_TIME}[ \t]*-->[ \t]*{_TIME}.*",
    re.MULTILINE,
)
_NOT_A_CUE = re.compile(r"(WEBVTT|NOTE|STYLE|REGION)\b")
_TAG = re.compile(r"</?[^\s<>][^<>]*>|\{\\[^}]*\}")
_OWN_LINE = re.compile(r"\s*(-|>>|[^\s:]+( [^\s:]+)?:(\s|$))")  # Another speaker starts.
_ROLLING = re.compile(r"<\d\d:\d\d:\d\d\.\d+><c>")  # Such captions show each line again.
_SEGMENTS = "segments", "transcription", "chunks"  # Whisper's, whisper.cpp's, and Transformers'


def spoken_text(text: str, suffix: str) -> str:
    """Return what a transcript says, by its suffix or by its looks, or raise UtteranceError."""
    start = text.lstrip()[:200]
    if start.startswith(("{\\rtf", "<?xml", "<!DOCTYPE", "%PDF", "@UTF8", "@Begin")):
        raise UtteranceError(f"it has markup that is not read. {_SAVE}")
    if suffix == ".json" or re.match(r'\[?\s*\{\s*"', start):
        return _whisper(text)
    if suffix in (".srt", ".vtt") or start.startswith("WEBVTT") or _CUE.search(start):
        return _subtitles(text)
    return text


def _subtitles(text: str) -> str:
    blocks = re.split(r"\n[ \t]*\n\s*", text.strip())
    if blocks[0].startswith("WEBVTT"):
        blocks = [each for each in blocks if "-->" in each or not _NOT_A_CUE.match(each)]
    before, *parts = _CUE.split("\n\n" + "\n\n".join(blocks))
    if not parts and before.strip():
        raise UtteranceError("it has no line of times, such as 00:00:01,000 --> 00:00:02,500")
    if broken := re.search(r".*\d[ \t]*--?>.*", _TAG.sub("", "\n".join([before, *parts[2::3]]))):
        raise UtteranceError(
            f"it has a line of times that cannot be read: {broken[0].strip()[:60]}"
        )
    cues = sorted(zip(parts[::3], parts[2::3], strict=True), key=lambda cue: _seconds(cue[0]))
    is_rolling, lines, last = _ROLLING.search(text), list[str](), ""
    for _, own in cues:
        lines.append("")
        for line in filter(str.strip, html.unescape(_TAG.sub("", own)).split("\n")):
            if not (is_rolling and line.split() == last.split()):
                lines[-1] += ("\n" if _OWN_LINE.match(line) else " ") + (last := line)
    return "\n".join(line.strip() for line in lines if line)


def _seconds(time: str) -> float:
    parts = reversed(time.replace(",", ".").split(":"))
    return sum(float(each) * 60.0**power for power, each in enumerate(parts))


def _whisper(text: str) -> str:
    try:
        fields: Any = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UtteranceError(f"it is not JSON, or is cut short: {error}") from None
    with suppress(KeyError, TypeError, AttributeError):
        if isinstance(fields, dict):
            fields = next(filter(None, map(fields.get, _SEGMENTS)), [fields])
        return "\n".join(" ".join(each["text"].split()) for each in fields)
    raise UtteranceError("it is not Whisper's JSON, whose `segments` each have a `text`")
