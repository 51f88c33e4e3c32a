"""The commands that find the times of words and phones."""
