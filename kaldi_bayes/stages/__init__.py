"""One module or folder for each command. Each turns its paths into directory objects."""
