"""Numba functions on plain arrays. They trust their callers to have checked the input."""
