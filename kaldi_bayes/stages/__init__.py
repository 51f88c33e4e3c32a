"""Directories in, jobs, directories out. Each family of commands has a folder."""
