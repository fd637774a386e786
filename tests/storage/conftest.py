"""Runs each test on those of its filesystems that hack/with-storage.sh has mounted."""

import secrets

import pytest

from tests.builders import eventually, require
from tests.storage import servers
from tests.storage.cache import Cache


def pytest_configure(config):
    config.addinivalue_line("markers", "filesystems(*names): the test applies only to these filesystems")


def pytest_generate_tests(metafunc):
    if "filesystem" in metafunc.fixturenames:
        metafunc.parametrize("filesystem", servers.mounted() or ["none"], scope="session")


def pytest_collection_modifyitems(config, items):
    def applies(item):
        marker = item.get_closest_marker("filesystems")
        return not marker or item.callspec.params["filesystem"] in (*marker.args, "none")

    config.hook.pytest_deselected(items=[item for item in items if not applies(item)])
    items[:] = filter(applies, items)


@pytest.fixture
def cache(filesystem, tmp_path):
    """An empty cache folder. It is never removed, because the whole filesystem ends with the tests."""
    require(servers.MOUNTS, "real storage; run it through hack/with-storage.sh")
    name = secrets.token_hex(4)
    here, there = (servers.MOUNTS / filesystem / client / name for client in "ab")
    here.mkdir()
    eventually(lambda: name in {entry.name for entry in there.parent.iterdir()})
    return Cache(filesystem, here, there, tmp_path)
