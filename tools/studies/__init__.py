"""Each module is one study: `run(workspace)` returns its tables as Markdown."""
