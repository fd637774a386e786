"""A database and its journals go together or stay together."""

import os
import sqlite3
import time
from contextlib import closing

import pytest

from tests.builders import pin
from tests.unit.folder import blocks, sized

DATABASE = {"/db/index", "/db/index-wal", "/db/index-shm"}


def write_database(folder):
    """The journals are the coldest files, and another file ranks between them and the database."""
    folder.write("/db/index-wal", age=9000), folder.write("/db/index-shm", age=9000)
    folder.write("/between", age=8000)
    folder.write("/db/index", age=7000)
    folder.write("/warm")


def test_the_committed_rows_of_a_live_database_survive(folder):
    folder.govern(sized(1, low=0))
    with closing(sqlite3.connect(folder.root / "index.db", isolation_level=None)) as database:
        database.executescript("PRAGMA journal_mode=wal; CREATE TABLE t(x); INSERT INTO t VALUES (1)")
        for file in folder.root.iterdir():
            os.utime(file, (time.time() - 3600,) * 2)
        folder.purge(code=3)
        assert folder.files() == {"/index.db", "/index.db-wal", "/index.db-shm"}


@pytest.mark.parametrize(("low", "left"), [(4, DATABASE | {"/warm"}), (3, {"/warm"})])
def test_journals_go_only_with_their_database(folder, low, left):
    write_database(folder)
    folder.govern(sized(5, high=5, low=low))
    planned, purged = folder.answer("plan"), folder.answer("purge")
    assert folder.files() == left
    assert (planned["freedBytes"], purged["freedBytes"]) == (blocks(5 - len(left)),) * 2
    assert bool(folder.answer("why", "/db/index-wal")["deletions"]) == (low == 3)


@pytest.mark.parametrize("protection", ["young", "pinned", "open"])
def test_a_database_stays_while_a_journal_has_to(folder, protection):
    write_database(folder)
    folder.govern(sized(5, low=0), *[pin("work", "/db/index-wal")] * (protection == "pinned"))
    if protection == "young":
        folder.write("/db/index-wal", age=0)
    with open(folder.root / "db/index-wal" if protection == "open" else os.devnull):
        folder.purge(code=3)
    assert folder.files() == DATABASE


def test_a_journal_without_a_database_is_a_plain_file(folder):
    folder.govern(sized(1, low=0))
    folder.write("/travel-journal")
    assert (folder.purge(), folder.files()) == ({"default": 1}, set())
