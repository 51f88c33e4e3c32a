"""The commands that train priors, transforms and models."""
