"""The one model of a speaker: transforms, a tree of shifts, a rate of speech, and their use."""
