"""Run a shell script whose `kaldi-bayes` commands are carried out by the test's own process.

A new process spends seconds on imports and on loading kernels, which is most of a script's time on
the toy. So the program on the script's PATH only hands its words, directory, environment and
standard streams over to us, and ends with the status that we send back.
"""

import json
import os
import select
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from kaldi_bayes.cli.main import main
from tests.conftest import need_kaldi, script

STAND_IN = """#!/bin/sh
exec "$WARM_PYTHON" -ISc '
import json, os, socket, sys
with socket.socket(socket.AF_UNIX) as test:
    test.connect(os.environ["WARM_SOCKET"])
    socket.send_fds(test, [b"."], [0, 1, 2])
    test.sendall(json.dumps([sys.argv[1:], os.getcwd(), dict(os.environ)]).encode())
    test.shutdown(socket.SHUT_WR)
    sys.exit(test.recv(1)[0])
' "$@"
"""


def warm_shell(text, *needs):
    """Do as `shell` does. Return the output and each command's words. No job gets a `--cmd`."""
    if needs:
        need_kaldi(*needs)
    calls = []
    with tempfile.TemporaryDirectory() as name, socket.socket(socket.AF_UNIX) as server:
        folder = Path(name)
        script(folder / "kaldi-bayes", STAND_IN)
        server.bind(f"{folder}/socket")
        server.listen()
        ours = {"WARM_PYTHON": sys.executable, "WARM_SOCKET": server.getsockname()}
        environment = {**os.environ, **ours, "PATH": f"{folder}:{os.environ['PATH']}"}
        words = ["bash", "-eo", "pipefail", "-c", text]
        with (folder / "out").open("a") as out, (folder / "err").open("a") as err:
            bash = subprocess.Popen(words, stdout=out, stderr=err, env=environment)
        while bash.poll() is None:
            if select.select([server], [], [], 0.02)[0]:
                calls.append(_serve(server.accept()[0]))
        output = (folder / "out").read_text()
        assert bash.returncode == 0, output + (folder / "err").read_text()
    return output, calls


def _serve(connection):
    with connection, ExitStack() as stack:
        descriptors = socket.recv_fds(connection, 1, 3)[1]
        request = b"".join(iter(lambda: connection.recv(1 << 16), b""))
        words, directory, environment = json.loads(request)
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        for name, descriptor, mode in zip(("in", "out", "err"), descriptors, "rww", strict=True):
            patch.setattr(sys, f"std{name}", stack.enter_context(open(descriptor, mode)))
        patch.chdir(directory)
        for name, value in environment.items():
            patch.setenv(name, value)
        status = main([word for word in words if not word.startswith("--cmd=")])
        stack.close()
        connection.sendall(bytes([status]))
    return words
