"""Go over aligned training speech in jobs: for the `train-*` stages."""
