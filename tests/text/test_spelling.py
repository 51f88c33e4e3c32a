"""Text as people type it, and dictionaries as people write them."""

import math
import unicodedata
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kaldi_bayes import InputError
from kaldi_bayes.io.typed_text import read_typed
from kaldi_bayes.text.dictionary import Dictionary, PhoneSet
from kaldi_bayes.text.spelling import Speller
from kaldi_bayes.text.unknown_words import check_known

LISTED = """
LOOK at the wolf don't 'em em dogs dogs' well-known semi heights email mr. john 's l' homme café
straße naive [laughter] привет мир \u0131ş\u0131k istanbul كتب 我 喜欢 北京 北 京 大学 &
"""
WORDS = LISTED.split()
SPELLER = Speller(WORDS)


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("Look at the wolf.", "LOOK at the wolf"),
        ("\u201cDon\u2019t,\u201d\u2014look\u2026 (at) 'the' «wolf»?!", "don't LOOK at the wolf"),
        ("at 'em, 'dogs' the dogs' wolf", "at 'em dogs the dogs' wolf"),
        (
            "Well\u2011known semi-heights e-mail look--at the/wolf",
            "well-known semi heights email LOOK at the wolf",
        ),
        ("Mr. John's l\u2019homme & - *", "mr. john+'s l'+homme &"),
        (
            "CAFE\u0301 STRASSE naïve \uff57olf wo\u00adlf the\u00a0wolf",
            "café straße naive wolf wolf the wolf",
        ),
        ("Привет, МИР! IŞIK İstanbul كَتَبَ", "привет мир \u0131ş\u0131k istanbul كتب"),
        ("我喜欢北京大学。我吃饭", "我 喜欢 北京 大学 我 ?吃饭"),
        (
            "[Laughter] the[door slams]wolf <unk> 3.5 zig-zag Zebra's",
            "[laughter] the ?[door slams] wolf ?<unk> ?3.5 ?zig-zag ?zebra's",
        ),
    ],
)
def test_typed_text_gives_the_dictionarys_words(text, found):
    tokens = SPELLER.tokens(text)
    spelt = ("+".join(t.spellings + t.clitic) or f"?{t.label}" for t in tokens)
    assert " ".join(spelt) == found


@pytest.mark.parametrize(
    ("words", "text", "found"),
    [
        ("{s~vn n<n $ >a *b* c:", "{s~vn, n<n $ >a *b* (c:)", "{s~vn n<n $ >a *b* c:"),
        ("na² na2 kʰu khu น้ำ", "Na² kʰu น้ำน้ำ", "na² kʰu น้ำ น้ำ"),
        ("maße masse", "maße Maße Masse", "maße maße masse"),
        ("US us Polish polish a a.", "US us Polish a. a,", "US us Polish a. a"),
        ("k\u0131r kir", "KIR K\u0130R", "k\u0131r kir"),
        ("ha\u02bbi ha'i mi\u200cravam", "ha\u02bbi mi\u200cravam.", "ha\u02bbi mi\u200cravam"),
        ("new|york new york", "New  York, new, york", "new|york new york"),
    ],
)
def test_a_word_that_the_dictionary_has_gets_only_that_entry_and_that_label(words, text, found):
    tokens = Speller(each.replace("|", " ") for each in words.split()).tokens(text)
    wanted = [each.replace("|", " ") for each in found.split()]
    assert [(t.label, t.spellings) for t in tokens] == [(each, (each,)) for each in wanted]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.text(max_size=30) | st.text("at-'.[] <我京é\u0301", max_size=20))
def test_any_text_gives_labels_and_the_same_ones_in_either_unicode_form(text):
    tokens = SPELLER.tokens(text)
    assert all(token.label.strip() and set(token.spellings) <= set(WORDS) for token in tokens)
    assert [t.spellings for t in SPELLER.tokens(unicodedata.normalize("NFD", text))] == [
        t.spellings for t in tokens
    ]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *[
            ("Café, don\u2019t\r\nlook", name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")
        ],
        *[("Café, don\u2019t look", name) for name in ("cp1252", "mac-roman")],
        *[("Привет, мир", name) for name in ("cp1251", "koi8-r", "utf-16-le")],
        ("我喜欢北京", "gb18030"),
    ],
)
def test_the_dictionary_tells_encodings_apart(tmp_path, text, encoding):
    (path := tmp_path / "a.lab").write_bytes(text.encode(encoding))
    assert read_typed(path, SPELLER.share_known)[0] == text.replace("\r", "")


def test_padding_and_colours_are_not_taken_for_text(tmp_path):
    (path := tmp_path / "a.lab").write_bytes(b"\x1b[32mLook\x1b[0m at\0\0\nthe wolf.\n")
    assert read_typed(path)[0].split() == ["Look", "at", "the", "wolf."]


NAMES = ["sil", "spn", *(p + place for p in ("AH", "K", "T") for place in ("_B", "_E", "_I", "_S"))]
PHONES = PhoneSet(dict(enumerate(NAMES, 1)), pause_probability=0.2)


def dictionary(tmp_path, text):
    (path := tmp_path / "dict").write_text(text)
    return Dictionary(path, PHONES, "model.zip")


def test_a_dictionarys_numbers_become_the_costs_that_mfa_gives(tmp_path):
    words = dictionary(
        tmp_path,
        ";;; CMU\ncut\t0.5\t0.25\t2.0\t0.8\tK AH T\ncut(2)  K T # rare\n\na 1 AH\n!SIL SIL\n",
    )
    full, plain = words.pronunciations("cut")
    assert [NAMES[phone - 1] for phone in full.phones] == ["K_B", "AH_I", "T_E"]
    assert [math.exp(-cost) for cost in (*full.before, *full.after)] == pytest.approx(
        [0.4, 1, 0.75, 0.25]
    )
    assert [math.exp(-cost) for cost in (*plain.before, *plain.after)] == pytest.approx(
        [1, 1, 0.8, 0.2]
    )
    said = [words.pronunciations(word)[0].phones for word in ("a", "!SIL")]
    assert said == [(NAMES.index("AH_S") + 1,), (1,)] and words.unknown[0].phones == (2,)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("cut K AH1 T", "marks stress or tone with digits, and the model does not"),
        ("cut k ah t", "different cases"),
        ("cut kʌt̚ʰ", "Are there spaces"),
        ("cut kʰ ʌ θ", "another model or phone set"),
        ("cut\ncat\n", "not a pronunciation dictionary"),
    ],
)
def test_a_dictionary_in_other_phones_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        dictionary(tmp_path, text)


def test_a_few_entries_in_other_phones_are_left_out(tmp_path, caplog):
    words = dictionary(tmp_path, "".join(f"w{i} K\n" for i in range(30)) + "loch K X\n")
    assert len(words.spellings) == 30 and "lacks: X" in caplog.text and "loch" in caplog.text


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("The wolf.", "only in case"),
        ("12 345", "Numbers"),
        ("γάτα λύκος", "script is Greek"),
        ("le loup", "language"),
    ],
)
def test_mostly_unknown_words_are_refused_with_the_cause(words, cause):
    check_known(Counter(words.split()), 4, WORDS, "here")
    with pytest.raises(InputError, match=cause):
        check_known(Counter(words.split()), 3, WORDS, "here")
