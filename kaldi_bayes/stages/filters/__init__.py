"""The commands that work on rspecifiers and wspecifiers, one utterance at a time."""
