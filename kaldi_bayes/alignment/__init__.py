"""Forced alignment on arrays: a transcript's graph, its search, and the boundaries' posterior."""
