"""Raut and Gales: discriminative MAP estimates of a transform."""
