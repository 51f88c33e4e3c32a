"""Whatever a release offered is still there. `released_surface.txt` only ever grows."""

import inspect
from pathlib import Path

import kaldi_bayes
from kaldi_bayes.cli.commands import COMMANDS
from kaldi_bayes.options import flags_of
from kaldi_bayes.settings.commands import CommonOptions

RELEASED = Path(__file__).with_name("released_surface.txt")
MADE_BY_READERS = {("Features", "__init__"), ("Model", "__init__")}


def offered():
    """Yield the words that name each thing a program can rely on: its owner, then itself."""
    for name in sorted(COMMANDS):
        command = COMMANDS[name]
        yield from ((name, f"{i}:{each.spelling}") for i, each in enumerate(command.arguments))
        for flag in (*command.flags, *flags_of(CommonOptions)):
            yield name, flag.spelling
            yield from ((name, f"{flag.spelling}={choice}") for choice in flag.choices or ())
    for name in kaldi_bayes.__all__:
        yield "kaldi_bayes", name
        thing = getattr(kaldi_bayes, name)
        if inspect.isfunction(thing):
            yield from parameters(name, thing)
        for member, value in vars(thing).items():
            function = getattr(value, "__func__", value)
            if inspect.isfunction(function) and (member == "__init__" or member[0] != "_"):
                if (name, member) not in MADE_BY_READERS:
                    yield from parameters(f"{name}.{member}", function)
            elif isinstance(value, property):
                yield name, member


def parameters(owner, function):
    """Keywords that stand for a command's options are on record under that command."""
    declared = inspect.getargs(function.__code__)
    for i, each in enumerate(inspect.signature(function).parameters.values()):
        place = f"{i}:" if each.kind is each.POSITIONAL_OR_KEYWORD else ""
        if each.name in (*declared.args, declared.varargs, declared.varkw):
            yield owner, place + each.name


def released():
    for paragraph in RELEASED.read_text().split("\n\n"):
        owner, *words = paragraph.split()
        yield from ((owner, word) for word in words)


def test_nothing_that_was_released_has_gone():
    assert sorted(set(released()) - set(offered())) == []


def test_whatever_is_offered_is_on_record():
    assert sorted(set(offered()) - set(released())) == []
