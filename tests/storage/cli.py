"""Runs the real CLI in a process of its own, forked from a server that has already imported it.

Under emulation the imports take far longer than a purge does. Unlike a fork of the test's own process, the new process
inherits none of the test's open files and locks.
"""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["pytest", "tests.storage.preloaded"])


class Result(NamedTuple):
    """The exit status and the output of one command."""

    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def lotkeeper(*arguments, now=None, after_the_count=None):
    """Run the CLI, and return its result.

    `now` stops its clock at that Unix time, so that a file's age does not depend on the speed of the machine.
    `after_the_count` is a shell script that runs once a purge has picked its first files, before it deletes any.
    """
    with tempfile.TemporaryDirectory() as folder:
        out, err = Path(folder, "out"), Path(folder, "err")
        process = _PROCESSES.Process(target=_main, args=(list(map(str, arguments)), out, err, now, after_the_count))
        process.start()
        try:
            process.join()
        finally:
            process.kill()
        return Result(process.exitcode, out.read_text(), err.read_text())


def _main(arguments, out, err, now, after_the_count):
    from lotkeeper.cli.app import main  # The test's own process does not need these slow imports.

    for stream, file in ((sys.stdout, out), (sys.stderr, err)):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT), stream.fileno())
    if now is not None:
        time.time, time.time_ns = lambda: now, lambda: int(now * 1e9)
    if after_the_count:
        _run_before_the_first_confirmation(after_the_count)
    sys.argv = ["lotkeeper", *arguments]
    main()


def _run_before_the_first_confirmation(script):
    from lotkeeper.protocol import Confirm

    original = Confirm.__init__

    def run_the_script_first(*arguments, **options):
        Confirm.__init__ = original
        subprocess.run(["sh", "-ec", script], check=True)
        original(*arguments, **options)

    Confirm.__init__ = run_the_script_first
