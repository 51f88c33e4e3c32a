"""Run the program as `python -m kaldi_bayes`."""

from kaldi_bayes.cli.main import program

if __name__ == "__main__":
    program()
