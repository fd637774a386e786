"""Migrations, retention and the documented queries, on both databases."""

import json
import os
import re
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import func, select, text

from lotkeeper.clock import clock
from lotkeeper.errors import UserError
from lotkeeper.lots.times import DAY
from lotkeeper.store import bookings
from lotkeeper.store.database import Database
from lotkeeper.store.models import Base, DeletionRow, FillSample, LotRow, RunRow
from lotkeeper.store.retention import Retention, prune
from lotkeeper.store.schema import HEAD, MIGRATIONS, SchemaTooNew, migrate
from tests.builders import ROOT, known_to, lot, pin, released_versions, unpack_release
from tests.unit.folder import sized
from tests.unit.stage import Stage

RELEASED_SCHEMAS = {"0.1.0": "0001", "0.2.0": "0008"}


def count(database, table):
    with database.read() as session:
        return session.scalar(select(func.count()).select_from(table))


def execute(database, *statements):
    with database.write() as session:
        for statement in statements:
            session.execute(text(statement))


def test_the_migrations_give_the_models(database):
    assert ScriptDirectory(str(MIGRATIONS)).get_current_head() == HEAD
    with database.read() as session:
        assert compare_metadata(MigrationContext.configure(session.connection()), Base.metadata) == []


@pytest.mark.parametrize("version", released_versions())
def test_the_record_that_a_release_kept_of_a_folder_is_read_and_continued(version, folder, tmp_path):
    released = os.environ | {"PYTHONPATH": str(unpack_release(version, tmp_path / "released") / "operator")}
    folder.govern(sized(10, inventory={"enabled": True}), lot("a", paths=["/a"]), pin("work", "/a/000"))
    folder.fill("/a", 10)
    command = [sys.executable, "-m", "lotkeeper", "purge", "-f", folder.manifests, "--root", folder.root, "-o", "json"]
    before = json.loads(subprocess.run(command, env=released, check=True, capture_output=True).stdout)["runs"]
    (record,) = (tmp_path / "state").rglob("*.sqlite")
    with closing(sqlite3.connect(record)) as connection:
        assert connection.execute("SELECT * FROM alembic_version").fetchall() == [(RELEASED_SCHEMAS[version],)]
    assert known_to(before, folder.answer("history")["runs"]) == before
    assert (folder.answer("du")["objects"], folder.answer("why", "/a/001")["deletions"][0]["run"]) == (8, 1)
    folder.fill("/b", 2)
    assert folder.purge() == {"a": 2}
    assert "/a/000" in folder.files()


def test_replicas_may_migrate_at_once(database_url):
    replicas = [Database(database_url) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(migrate, replicas))
    assert count(replicas[0], LotRow) == 0


def test_a_newer_schema_is_refused(database):
    execute(database, "UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(SchemaTooNew, match="run the newer release"):
        migrate(database)


@pytest.mark.parametrize("emptying", ["DELETE FROM {}", "DROP TABLE {}"])
def test_an_emptied_database_is_refilled_and_the_grace_starts_anew(database, tmp_path, emptying):
    stage = Stage(database, tmp_path, sized(9), lot("a"))
    stage.govern(sized(9), lot("a"), grace=1000)
    assert stage.run_pass(later=DAY).pause is None
    tables = [f'"{table.name}"' for table in reversed(Base.metadata.sorted_tables)]
    execute(database, *map(emptying.format, tables), "DELETE FROM alembic_version")
    migrate(database)
    assert stage.run_pass(later=DAY).pause.reason == "Grace"
    assert count(database, LotRow) == 2


def test_history_is_bounded_by_rows_and_by_age(database, tmp_path):
    stage = Stage(database, tmp_path, sized(20, low=0))
    stage.folder.fill("/a", 20)
    stage.purge()
    prune(database, Retention(days=30, rows=7), clock() + 29 * DAY)
    assert (count(database, DeletionRow), count(database, RunRow)) == (7, 1)
    prune(database, Retention(days=30), clock() + 31 * DAY)
    assert [count(database, table) for table in (DeletionRow, RunRow, FillSample, LotRow)] == [0, 0, 0, 1]


def test_pruning_ends_where_no_row_is_to_be_kept(database, tmp_path):
    stage = Stage(database, tmp_path, sized(20, low=0))
    stage.folder.fill("/a", 20), stage.purge()
    prune(database, Retention(rows=0), clock())
    assert count(database, DeletionRow) == 0


def test_every_replica_sees_the_same_bookings_before_its_own(database):
    with ThreadPoolExecutor(8) as pool:
        seen = list(pool.map(lambda n: [row[1] for row in bookings.book(database, "p", str(n), "{}", 0, 9)], range(16)))
    longest = max(seen, key=len)
    assert sorted(seen, key=len) == [longest[: length + 1] for length in range(16)]
    assert [row[1] for row in bookings.book(database, "p", "later", "{}", 9, 18)] == ["later"]


def test_the_documented_tables_and_queries(database, tmp_path):
    page = (ROOT / "docs/database.md").read_text()
    assert [table for table in Base.metadata.tables if f"`{table}`" not in page] == []
    stage = Stage(
        database, tmp_path, sized(10), lot("astro", paths=["/a"], dedicated=4096, owner="x'; DROP TABLE lots; --")
    )
    stage.folder.fill("/a", 10)
    stage.purge()
    queries = re.findall(r"```sql\n(.*?)```", page, re.DOTALL)
    assert len(queries) >= 3
    with database.read() as session:
        for query in queries:
            assert session.execute(text(query)).all(), query


@pytest.mark.parametrize("url", ["mysql://user:hunter2@host/db", "hunter2", "sqlite://"])
def test_a_bad_url_is_named_without_its_password(url):
    with pytest.raises(UserError, match="write postgresql://") as refusal:
        Database(url)
    assert "hunter2" not in str(refusal.value)


def test_only_a_transaction_that_need_not_be_durable_skips_the_disk(database):
    setting = "SHOW synchronous_commit" if database.is_shared else "PRAGMA synchronous"
    found = []
    for durable in (True, False, True):
        with database.write(durable=durable) as session:
            found.append(session.connection().exec_driver_sql(setting).scalar())
    assert found[0] == found[2] != found[1]
