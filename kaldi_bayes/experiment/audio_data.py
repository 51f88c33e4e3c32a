"""A data directory's `wav.scp`, as recordings. Any `segments` are their turns."""

from pathlib import Path

from kaldi_bayes.errors import InputError, UtteranceError, absence
from kaldi_bayes.experiment.audio_corpus import AudioCorpus, Recording, Turn
from kaldi_bayes.experiment.recordings import segment_times
from kaldi_bayes.io import only_fields, read_text_table
from kaldi_bayes.io.audio import AudioFile
from kaldi_bayes.io.scripts import read_script


def read_audio_data(folder: Path, with_text: bool) -> AudioCorpus:
    """Read every recording's header. A turn's tier is its speaker, if there is an `utt2spk`."""
    sources, corpus = read_script(folder / "wav.scp"), AudioCorpus([], {})
    if not sources:
        raise InputError(f"{folder / 'wav.scp'} has no recordings")
    speakers, text = None, read_text_table(folder / "text") if with_text else {}
    if (path := folder / "utt2spk").exists():
        speakers = only_fields(read_text_table(path), path, "speaker")
    for name, spans in _segments(folder / "segments", list(sources)).items():
        if speakers is not None and (missing := spans.keys() - speakers.keys()):
            raise InputError(f"{path} has no entry for {min(missing)}")
        try:
            audio = _audio(sources[name])
        except UtteranceError as error:
            corpus.faults[name] = str(error)
            continue
        turns = []
        for key, (start, end) in sorted(spans.items(), key=lambda each: each[1]):
            fault = f"{folder / 'text'} has no entry for {key}" * (with_text and key not in text)
            words, tier = " ".join(text.get(key, ())), speakers[key] if speakers else None
            turns.append(Turn(words, start, min(end, audio.duration), tier, key, fault))
        tiers = tuple(dict.fromkeys(turn.tier for turn in turns))
        corpus.recordings.append(Recording(name, audio, tuple(turns), tiers, name))
    return corpus


def _audio(source: str) -> AudioFile:
    if source.endswith("|"):
        return AudioFile.from_command(source[:-1].strip())
    if not Path(source).is_file():
        raise UtteranceError(absence(Path(source), "file"))
    return AudioFile.at(Path(source))


def _segments(path: Path, names: list[str]) -> dict[str, dict[str, tuple[float, float]]]:
    """Return the start and end of each utterance, by recording."""
    if not path.exists():
        return {name: {name: (0.0, float("inf"))} for name in names}
    found: dict[str, dict[str, tuple[float, float]]] = {name: {} for name in names}
    for key, fields in read_text_table(path).items():
        where = f"{path}, key {key}"
        if len(fields) not in (3, 4):
            raise InputError(f"{where}: expected a recording, a start and an end")
        if fields[0] not in found:
            raise InputError(f"{where}: wav.scp has no recording {fields[0]}")
        start, end = segment_times(fields[1], fields[2], where)
        found[fields[0]][key] = start, float("inf") if end is None else end
    return found
