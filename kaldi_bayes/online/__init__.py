"""Carry a speaker's state from utterance to utterance."""
