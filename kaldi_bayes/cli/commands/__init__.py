"""One module a command: `train_prior.py` holds the `COMMAND` called `train-prior`.

A module imports the library inside its run function, so that `--help` stays quick.
"""
