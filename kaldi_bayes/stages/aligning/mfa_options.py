"""Turn the options of `mfa align` into those of `align-corpus`."""

import logging
import os
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from kaldi_bayes.errors import InputError

log = logging.getLogger(__name__)

_SHORT = {
    "j": "num_jobs",
    "c": "config_path",
    "s": "speaker_characters",
    "a": "audio_directory",
    "t": "temporary_directory",
    "p": "profile",
    "v": "verbose",
    "nv": "no_verbose",
    "q": "quiet",
    "nq": "no_quiet",
    "d": "debug",
    "nd": "no_debug",
}
_SCALES = {"transition_scale": "1.0", "acoustic_scale": "0.1", "self_loop_scale": "0.1"}
_OURS = "beam", "retry_beam", "boost_silence", "fmllr_update_type", "careful"  # and MFA's too
_SWITCHES = "clean", "textgrid_cleanup", "cleanup_textgrids", "uses_speaker_adaptation"
_VALUED = "num_jobs", "config_path", "speaker_characters", "beam", "retry_beam", *_SCALES
_ANY_VALUE = "cmd", "scale_opts", "pause_label"  # Ours, whose values may look like options.
# Those that have no effect, under the reason. One that takes a value ends in =.
_IDLE = {
    "Jobs are always processes, no database is used, and the logs have the detail.": """
        profile= final_clean verbose quiet debug use_mp disable_mp use_threading use_postgres
        auto_server blas_num_threads= seed=""",
    "The variable TMPDIR says where temporary files go.": "temporary_directory= temp_directory=",
    "Results are always replaced, and a file that you have edited is always kept.": "overwrite",
    "Long speakers are always shared among jobs. --speakers says who is who.": """
        single_speaker ignore_speakers""",
    "Boundaries are always refined.": "fine_tune fine_tune_boundary_tolerance=",
    "Unknown words get pronunciations that are learnt from the dictionary.": """
        g2p_model_path= use_g2p ignore_oovs oov_count_threshold= use_cutoff_model cutoff_word=
        oov_word= oov_phone= rules_path=""",
    "Text is split by the dictionary's own words.": """
        no_tokenization tokenization= language= ignore_case punctuation= clitic_markers=
        compound_markers= quote_markers= word_break_markers= brackets= silence_word=""",
    "Alignments are not compared with others. report.tsv and --score-tiers give their scores.": """
        reference_directory= custom_mapping_path= phone_confidence output_analysis
        analyze_intensity""",
    "The model's own settings are used.": """
        feature_type= use_energy raw_energy frame_shift= frame_length= snip_edges low_frequency=
        high_frequency= sample_frequency= allow_downsample allow_upsample dither= energy_floor=
        num_coefficients= num_mel_bins= cepstral_lifter= preemphasis_coefficient= uses_cmvn
        uses_deltas uses_splices uses_voiced adaptive_pitch_range silence_weight= use_pitch
        splice_left_context= splice_right_context= use_voicing use_delta_pitch min_f0= max_f0=
        delta_pitch= penalty_factor= optional_silence_phone= other_noise_phone= phone_set_type=
        position_dependent_phones num_silence_states= num_non_silence_states= silence_probability=
        shared_silence_phones initial_silence_probability= final_silence_correction=
        final_non_silence_correction= preserve_suprasegmentals phone_groups_path= topology_path=""",
}
_REASONS = {name: reason for reason, names in _IDLE.items() for name in names.split()}


def translated(words: Sequence[str]) -> list[str]:
    """Return a command line without MFA's own options, and with ours where they have a meaning."""
    rest: list[str] = []
    given = dict(_split(deque(words), rest))
    if path := given.pop("config_path", ""):
        from kaldi_bayes.experiment.mfa_store import read_settings

        given = {name.lower(): text for name, text in read_settings(Path(path)).items()} | given
    with suppress(KeyError, ValueError):  # MFA widens a second beam that is no wider.
        if 0 < float(given.get("retry_beam", 40)) <= float(given["beam"]):
            given["retry_beam"] = f"{4 * float(given['beam']):g}"
    ours = [each for name, text in given.items() for each in _ours(name, text)]
    if given.keys() & _SCALES:
        scales = (
            f"--{name.replace('_', '-')}={given.get(name, usual)}"
            for name, usual in _SCALES.items()
        )
        ours.append(f"--scale-opts={' '.join(scales)}")
    return ours + rest


def _split(words: deque[str], rest: list[str]) -> Iterator[tuple[str, str]]:
    """Yield the name and value of each of MFA's options, and put all other words in `rest`."""
    while words and words[0] != "--":
        word = words.popleft()
        name, equals, text = word.partition("=")
        if word[:1] == "-" and word[1:2].isalpha() and not os.path.lexists(word):
            short = word[1:] if word[1:] in _SHORT else word[1]
            if short not in _SHORT or (short != word[1:] and short in "vqd"):
                raise InputError(f"There is no option {word}.")
            text = word[1 + len(short) :].removeprefix("=")
            name, equals = f"--{_SHORT[short]}", "=" * bool(text)
        own = name[2:].replace("-", "_").lower() if name[:2] == "--" else ""
        plain = own.removeprefix("no_").removeprefix("disable_")
        if own in (*_VALUED, "audio_directory") or f"{own}=" in _REASONS:
            if not (equals or words):
                raise InputError(f"{word} needs a value")
            yield own, text if equals else words.popleft()
        elif own in _REASONS or plain in _REASONS or plain in _SWITCHES:
            is_given = not equals and words and words[0].lower() in ("true", "false")
            text = words.popleft() if is_given else text or "true"
            yield (plain, "false") if plain != own and plain in _SWITCHES else (own, text)
        elif own in _ANY_VALUE and not equals and words:
            rest += word, words.popleft()
        else:
            rest.append(word)
    rest += words


def _ours(name: str, text: str) -> list[str]:
    is_off = text.lower() in ("false", "f", "0", "no")
    match name:
        case "num_jobs":
            return [f"--nj={text}"]
        case "speaker_characters" if text == "prosodylab":
            return ["--speakers=prosodylab"]
        case "textgrid_cleanup" | "cleanup_textgrids":
            return ["--pause-label=sil"] * is_off
        case "uses_speaker_adaptation":
            return ["--fmllr-update-type=none"] * is_off
    if name in (*_OURS, "clean", "speaker_characters", "audio_directory"):
        return [f"--{name}={text}"]
    if name not in _SCALES:
        keys = f"{name}=", name, name.removeprefix("no_").removeprefix("disable_")
        reason = next((_REASONS[key] for key in keys if key in _REASONS), "")
        log.warning("MFA's --%s has no effect. %s", name, reason or "It is not known here.")
    return []
