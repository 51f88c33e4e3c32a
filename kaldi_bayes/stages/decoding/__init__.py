"""The commands that write lattices: `decode`, `rescore` and `adapt-online`."""
