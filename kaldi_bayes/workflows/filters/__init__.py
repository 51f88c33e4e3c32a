"""Work on rspecifiers and wspecifiers, one utterance at a time: for the filters."""
