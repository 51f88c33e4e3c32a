"""Sentences, labels and asides in typed text, and guesses at what the dictionary lacks."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kaldi_bayes.text import guesses
from kaldi_bayes.text.dictionary import Dictionary, PhoneSet
from kaldi_bayes.text.sentences import Reader, tokens_of
from kaldi_bayes.text.spelling import Token

ENGLISH = """
zero one two three four five six seven eight nine ten nineteen twenty eighty hundred thousand and a
oh point first percent dollars he she said no yes mr. smith went we will laughs speaker b c j s the
semi final quick vex 我 你 好
"""
FRENCH = "zéro un deux trois quatre cinq six sept huit neuf dix vingt cent premier virgule"


def reader(folder, words=ENGLISH, guessing=True):
    """Each letter is a phone."""
    entries = [f"{word} {' '.join(word.strip('.').upper())}" for word in words.split()]
    (path := folder / "dict").write_text("\n".join([*entries, "a. E I"]))
    phones = sorted({"sil", *(phone for entry in entries for phone in entry.split()[1:])})
    return Reader(Dictionary(path, PhoneSet(dict(enumerate(phones, 1))), "model"), guessing)


@pytest.fixture(scope="module")
def english(tmp_path_factory):
    return reader(tmp_path_factory.mktemp("english"))


@pytest.mark.parametrize(
    ("text", "found"),
    [
        (
            'Mr. Smith went. "No!" he said. J. Smith, 3.5. Yes',
            'Mr. Smith went.|"No!" he said.|J. Smith, 3.5.|Yes',
        ),
        ("He said\nno. She said\nyes.\n\nwe went", "He said no.|She said yes.|we went"),
        ("he said no\nshe said yes\n", "he said no|she said yes"),
        ("He said no\nShe said yes.", "He said no|She said yes."),
        ("你好。我好\uff01", "你好。|我好\uff01"),
        (
            "A: He went B: Yes.\nSPEAKER_01: No.\n[Speaker 2]: [00:01:02] We will.",
            "He went|Yes.|No.|We will.",
        ),
        ("He said B: no (yes, Zed).", "He said B: no (yes, Zed)."),
        ("Smith: He said: no.\n(Door slams)", "Smith:|He said: no."),
    ],
)
def test_text_is_cut_into_sentences_without_the_speakers_labels(english, text, found):
    assert "|".join(each.text for each in english.read(text)) == found


def test_each_word_keeps_its_typed_form(english):
    (sentence,) = english.read("“Semi-final,” he (coughs) said — 你好 5 %!")
    typed = [sentence.text[a:b] for a, b in sentence.spans]
    assert typed == ["“Semi-", "final,”", "he", "said", "你", "好", "5 %!"]


def test_what_may_not_be_speech_is_left_to_the_audio(english):
    tokens = tokens_of(english.read("Speaker 1: Yes (laughs) no (she said) *laughs*"))
    assert [(each.label, each.aside) for each in tokens if each.aside] == [
        ("speaker", 2),
        ("laughs", 1),
        ("she", 2),
        ("laughs", 1),
    ]


def readings(own, typed):
    (token,) = tokens_of(own.read(typed))
    return {" ".join(guess.words) for guess in token.guesses}


@pytest.mark.parametrize(
    ("typed", "wanted"),
    [
        (
            "1984",
            "nineteen eighty four|one thousand nine hundred and eighty four|one nine eight four",
        ),
        ("105", "one hundred five|a hundred and five|one oh five"),
        ("2,000", "two thousand"),
        ("3.25", "three point two five"),
        ("007", "oh oh seven|zero zero seven"),
        ("21st", "twenty first"),
        ("3:05", "three oh five"),
        ("$5", "five dollars"),
        ("10%.", "ten percent"),
        ("B2", "b two"),
        ("BBC", "b b c"),
        ("٣", "three"),
    ],
)
def test_numbers_and_capitals_have_their_usual_readings(english, typed, wanted):
    assert set(wanted.split("|")) <= readings(english, typed)


def test_the_dictionary_shows_the_language_of_its_numbers(tmp_path):
    french = reader(tmp_path, FRENCH)
    assert "quatre vingt deux" in readings(french, "82") and readings(french, "1er") == {"premier"}
    assert "trois virgule cinq" in readings(french, "3,5")
    assert not readings(reader(tmp_path, "kia ora tahi rua toru ono iwa tekau"), "3")


def test_cut_off_words_and_letters(english):
    cut, whole, dash, *letters = tokens_of(english.read("w- the- we-- S.A.X."))
    assert " ".join(each.label for each in (cut, whole, dash, *letters)) == "w- the- we s a x"
    assert cut.guesses[0].phones == (("W",),) and ("the",) in [g.words for g in whole.guesses]
    assert letters[1].spellings == ("a.",) and (("E", "X"),) in [
        g.phones for g in letters[2].guesses
    ]


def test_signs_in_known_words_make_no_label_aside_or_note(tmp_path):
    text = "ta: *i <e i* a> (o e)"
    assert tokens_of(reader(tmp_path, text).read(text)) == [Token(w, (w,)) for w in text.split()]


def test_guesses_are_spelt_in_the_dictionarys_case(tmp_path):
    assert readings(reader(tmp_path, ENGLISH.upper()), "Sent") == {"SENT"}


def test_nothing_is_learnt_until_a_word_needs_it_nor_if_guessing_is_off(tmp_path, monkeypatch):
    monkeypatch.setattr(guesses, "G2p", None)
    monkeypatch.setattr(guesses, "Numbers", None)
    assert len(tokens_of(reader(tmp_path).read("A: He said [noise] (coughs) no."))) == 4
    tokens = tokens_of(reader(tmp_path, guessing=False).read("Sent $5 w-"))
    assert tokens == [Token("sent", ()), Token("5", ()), Token("w", ())]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(text=st.text(max_size=30) | st.text("Ano01.,:/$%-() \n*'İ½", max_size=25))
def test_any_text_gives_words_in_order_whose_guesses_have_phones(english, text):
    for sentence in english.read(text):
        edges = [edge for span in sentence.spans for edge in span]
        assert edges == sorted(edges) and edges[-1] <= len(sentence.text)
        assert len(sentence.spans) == len(sentence.tokens)
        for guess in (guess for token in sentence.tokens for guess in token.guesses):
            assert len(guess.words) == len(guess.phones) > 0 and all(guess.phones)
