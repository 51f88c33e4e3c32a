"""The commands that turn lattices into words and error rates."""
