import fcntl
import tempfile

import pytest

from tests.e2e import cluster
from tests.e2e.space import Space


def pytest_runtest_setup():
    if not cluster.IMAGE:
        pytest.fail("these tests install and remove things on a cluster; run them with `make test`", pytrace=False)


@pytest.fixture(scope="module")
def release():
    with open(f"{tempfile.gettempdir()}/lotkeeper-install.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # several test processes share one release
        if not cluster.is_installed():
            cluster.install()


@pytest.fixture
def spaces(release):
    made = []
    yield lambda name=None: made.append(Space(name)) or made[-1]
    for space in made:
        space.remove()


@pytest.fixture
def space(spaces):
    return spaces()


def state_of(namespace):
    """What is gone with the namespace, by the time that anybody reads of the failure."""
    commands = [
        ("get", "lotpolicies,lotpins,jobs,pods", "-o", "wide"),
        ("events", "--types=Warning"),
        ("logs", "-l", "lotkeeper.io/kind", "--tail=15", "--prefix", "--ignore-errors"),
    ]
    return "\n".join(cluster.kubectl(*command, "-n", namespace, check=False).stdout for command in commands)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and cluster.IMAGE and call.when == "call":
        logs = cluster.kubectl(
            "logs", "-n", cluster.HOME, "-l", "app.kubernetes.io/name=lotkeeper", "--tail=15", check=False
        )
        report.sections.append(("the operator's log", logs.stdout))
        for value in item.funcargs.values():
            if isinstance(value, Space):
                report.sections.append((f"the namespace {value.name}", state_of(value.name)))
    return report
