"""What several commands share, in a folder for each family of commands."""
