"""Measures of how well a system recognises speech."""
