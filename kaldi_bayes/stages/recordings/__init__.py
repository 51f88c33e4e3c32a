"""What `align-corpus` and `transcribe` share: from recordings to batches, jobs and files."""
