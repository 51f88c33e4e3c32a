"""Regression classes, statistics, and distributions over transforms."""
