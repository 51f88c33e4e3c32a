"""Kaldi's directories as objects, and running Kaldi's programs."""
