"""Directory in, directory out: split into jobs, run them, resume."""
