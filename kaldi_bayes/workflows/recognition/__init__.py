"""Search, rescore and align one speaker's utterances in memory."""
