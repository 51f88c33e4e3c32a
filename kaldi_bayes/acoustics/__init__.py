"""How a model's features depend on the spectrum."""
