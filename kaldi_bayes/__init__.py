"""Bayesian speaker adaptation for Kaldi GMM systems."""
