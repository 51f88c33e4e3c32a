"""Estimation from training speakers."""
