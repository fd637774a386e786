import itertools
import os
import shutil
import threading
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from lotkeeper.store.database import Database
from lotkeeper.store.schema import migrate
from tests import origin
from tests.builders import require
from tests.gateway import Gateway
from tests.postgresql import PostgreSQL, find_programs
from tests.s3 import S3
from tests.tools import Origin
from tests.unit.bucket import BucketFolder
from tests.unit.folder import Folder
from tests.unit.mounts import Storage
from tests.unit.sites import Site
from tests.unit.stage import Stage
from tests.xrootd import Servers

settings.register_profile("untimed", deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("untimed")

_numbers = itertools.count()


@pytest.fixture(scope="session")
def postgresql():
    require(find_programs(), "PostgreSQL")
    server = PostgreSQL()
    yield server
    server.remove()


@pytest.fixture(scope="session")
def s3():
    with closing(S3()) as server:
        yield server


@pytest.fixture
def gateway(s3):
    with Gateway(s3.endpoint) as running:
        yield running


@pytest.fixture
def bucket(s3):
    return BucketFolder(s3)


@pytest.fixture
def gated_bucket(s3, gateway):
    return BucketFolder(s3, gateway.endpoint, "open")


@pytest.fixture
def xrootd():
    with closing(Servers()) as servers:
        yield servers


@pytest.fixture
def server():
    with origin.serving() as running:
        yield running


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/store.db"
    server, name = request.getfixturevalue("postgresql"), f"test_{next(_numbers)}"
    server.execute(f"CREATE DATABASE {name}")
    return server.url(name)


@pytest.fixture
def database(database_url):
    opened = Database(database_url)
    migrate(opened)
    yield opened
    opened.close()


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    migrate(opened := Database(file := tmp_path_factory.mktemp("template") / "store.db"))
    opened.close()
    return file


@pytest.fixture
def stage_of(empty_store, tmp_path):
    """Makes a Stage on SQLite alone, for tests that are not about the SQL."""
    opened = Database(Path(shutil.copy(empty_store, tmp_path)))
    yield lambda *manifests, **options: Stage(opened, tmp_path, *manifests, **options)
    opened.close()


@pytest.fixture
def site_of(empty_store, tmp_path):
    """Makes a Site, on SQLite unless it is given a database."""
    with ExitStack() as stack:

        def make(name, database=None, **options):
            if not database:
                file = Path(shutil.copy(empty_store, tmp_path / f"{name}.db"))
                database = stack.enter_context(closing(Database(file)))
            return stack.enter_context(closing(Site(name, database, tmp_path, **options)))

        yield make


@pytest.fixture
def west(site_of):
    return site_of("west")


@pytest.fixture
def world(site_of, west):
    """A global inventory, whose one peer is `west`."""
    site = site_of("world", volumes=())
    site.peer_with(west)
    return site


class SlowStorage:
    """Each real listing, look at a file and unlink waits a little first."""

    def __init__(self):
        self.most_under_way = 0
        self.threads = set()
        self._under_way = set()

    def slowed(self, real):
        def call(*arguments, **options):
            self.threads.add(thread := threading.get_ident())
            self._under_way.add(thread)
            self.most_under_way = max(self.most_under_way, len(self._under_way))
            time.sleep(0.002)
            self._under_way.discard(thread)
            return real(*arguments, **options)

        return call


@pytest.fixture
def slow_storage(monkeypatch):
    slow = SlowStorage()
    for name in ("scandir", "lstat", "unlink"):
        monkeypatch.setattr(os, name, slow.slowed(getattr(os, name)))
    return slow


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


@pytest.fixture
def storage(folder):
    with closing(Storage(folder)) as made:
        yield made


@pytest.fixture(autouse=True)
def _no_outside_state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "no-kubeconfig"))


@pytest.fixture
def tool_of(tmp_path):
    """Makes a tool of tests/tools.py, with its cache in a folder."""
    (tmp_path / "origin").mkdir()
    with closing(Origin(tmp_path / "origin")) as packages:
        yield lambda kind, cache: kind(cache, packages, tmp_path)
