import subprocess
from contextlib import ExitStack

import pytest

from tests.e2e.conftest import pytest_runtest_makereport, pytest_runtest_setup, release, space, spaces  # noqa: F401
from tests.integrations.git import serving_git


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """Runs a program beside the cluster until the module's tests are over. Returns the file with its output."""
    folder = tmp_path_factory.mktemp("logs")
    with ExitStack() as stack:

        def start_program(name, *command, **options):
            log = stack.enter_context(open(folder / name, "w"))
            process = stack.enter_context(subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, **options))
            stack.callback(process.kill)
            return folder / name

        yield start_program


@pytest.fixture(scope="module")
def repositories(start, tmp_path_factory):
    """Makes a served repository of a name, with this checkout's chart and examples in it."""
    return serving_git(start, tmp_path_factory.mktemp("git"))
