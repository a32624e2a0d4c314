"""Ranks that stay up, and run one command line after another. Starting them takes seconds."""

import io
import os
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from multiprocessing.connection import Client, Listener
from pathlib import Path
from unittest.mock import patch

from support import ENVIRONMENT, command


class Crew:
    def __init__(self, ranks):
        with Listener() as listener:
            # Without a limit of its own, since each command has one.
            environment = {k: v for k, v in ENVIRONMENT.items() if k != "MPIEXEC_TIMEOUT"}
            arguments = command(ranks, __file__, listener.address)
            self._job = subprocess.Popen(arguments, env=environment)
            self._lines = [listener.accept() for _ in range(ranks)]

    def __call__(self, *arguments):
        """Run in the current folder; gives the exit code, and the stdout and stderr of all."""
        for line in self._lines:
            line.send((Path.cwd(), [str(each) for each in arguments]))
        if not all(line.poll(120) for line in self._lines):
            self._job.terminate()
            raise TimeoutError("a rank hangs")
        codes, outs, errors = zip(*(line.recv() for line in self._lines), strict=True)
        assert len(set(codes)) == 1
        return codes[0], "".join(outs), "".join(errors)

    def dismiss(self):
        for line in self._lines:
            line.close()
        assert self._job.wait(60) == 0


def serve(line):
    import matplotlib as mpl  # noqa: F401  (or each run starts a painter)

    from fracfem.cli.main import main

    while True:
        try:
            folder, arguments = line.recv()
        except EOFError:
            return
        os.chdir(folder)
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as error:
            code = main(arguments)
        line.send((code, out.getvalue(), error.getvalue()))


if __name__ == "__main__":
    with Client(sys.argv[1]) as line, patch("fracfem.jobs.one_case.paint", return_value=b"\x89PNG"):
        serve(line)
