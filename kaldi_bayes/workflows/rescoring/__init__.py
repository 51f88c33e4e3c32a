"""Adapt to each speaker and rescore a directory's lattices: for `rescore` and `adapt-online`."""
