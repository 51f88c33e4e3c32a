"""The stages that train by passes over the data: `train-sat`, `train-mpe` and `train-dmt`."""
