"""Scores for the hypotheses of an utterance, with the transform unknown."""
