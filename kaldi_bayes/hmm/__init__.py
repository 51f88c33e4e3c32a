"""The acoustic model, lattices and hypotheses as arrays."""
