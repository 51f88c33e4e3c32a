"""The command line: parse Kaldi-style options, call one library function, report."""
