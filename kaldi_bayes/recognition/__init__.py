"""Decode, rescore and align speech that is in memory. It knows no job and writes no file."""
