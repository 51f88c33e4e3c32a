import os
import select
import signal
import subprocess
import sys

import numpy as np

from kaldi_bayes import io

WRITER = """
import signal
import numpy as np
from kaldi_bayes import io
signal.signal(signal.SIGUSR1, lambda *_: None)
with io.TableWriter("ark:-", io.VECTOR) as writer:
    writer.write("key", np.arange(1e6))
"""


def test_a_signal_in_the_middle_of_an_unbuffered_write_loses_nothing():
    command, environment = [sys.executable, "-c", WRITER], {**os.environ, "PYTHONUNBUFFERED": "1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as writer:
        select.select([writer.stdout], [], [])  # The write has begun, and no pipe holds all of it.
        writer.send_signal(signal.SIGUSR1)
        written = writer.stdout.read()
    assert writer.returncode == 0
    assert written == b"key " + io.VECTOR.encode(np.arange(1e6))
