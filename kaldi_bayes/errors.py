"""The errors that users are meant to see."""


class InputError(Exception):
    """A file, option or array cannot be used. The message names it and gives the cause."""


class UtteranceError(InputError):
    """One utterance cannot be used, though the others may be."""
