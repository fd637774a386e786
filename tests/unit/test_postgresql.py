"""PostgreSQL as sites run it: restarted, in pairs, and behind PgBouncer."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import closing

import pytest
from sqlalchemy import text

from lotkeeper.store.database import Database
from lotkeeper.store.schema import migrate
from tests.builders import eventually, lot, require
from tests.postgresql import PostgreSQL, free_port
from tests.unit.folder import sized
from tests.unit.stage import Stage


def ask(database, query):
    with database.write() as session:
        return session.scalar(text(query))


def test_the_first_transaction_after_a_restart_works(postgresql):
    with closing(Database(postgresql.url())) as database:
        assert ask(database, "SELECT 1") == 1
        postgresql.stop(), postgresql.start()
        assert ask(database, "SELECT 1") == 1


def test_a_replica_that_hangs_in_any_transaction_loses_its_locks(postgresql):
    with closing(Database(postgresql.url())) as database:
        for transaction in (database.read, database.write):
            with transaction() as session:
                assert session.scalar(text("SHOW idle_in_transaction_session_timeout")) == "1min"


def test_of_several_hosts_the_one_that_can_write_is_taken(postgresql):
    standby = PostgreSQL()
    try:
        standby.execute("ALTER SYSTEM SET default_transaction_read_only = on")
        standby.execute("SELECT pg_reload_conf()")
        hosts = ",".join(f"127.0.0.1:{port}" for port in (free_port(), standby.port, postgresql.port))
        with closing(Database(f"postgresql://lotkeeper:pass,word@{hosts}/postgres?sslmode=disable")) as database:
            assert ask(database, "SELECT inet_server_port()") == postgresql.port
    finally:
        standby.remove()


@pytest.fixture
def pgbouncer(postgresql):
    """The URL of a pool with one session, which every client's transactions share."""
    program = require(shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin"), "PgBouncer")
    postgresql.execute("CREATE DATABASE pooled")
    port = free_port()
    with tempfile.NamedTemporaryFile("w") as settings:
        settings.write(f"[databases]\npooled = host=127.0.0.1 port={postgresql.port} user=lotkeeper\n[pgbouncer]\n")
        settings.write(f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n")
        settings.write("pool_mode = transaction\ndefault_pool_size = 1\n")
        settings.flush()
        os.chmod(settings.name, 0o644)
        with subprocess.Popen([program, "-q", settings.name], user="postgres" if os.geteuid() == 0 else None) as pool:
            eventually(lambda: is_listened_on(port))
            yield f"postgresql://lotkeeper@127.0.0.1:{port}/pooled"
            pool.kill()


def is_listened_on(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_purges_work_behind_pgbouncer(pgbouncer, tmp_path):
    for _ in range(2):  # the second finds whatever the first has left in the session
        with closing(Database(pgbouncer)) as database:
            migrate(database)
            stage = Stage(database, tmp_path, sized(10), lot("a", paths=["/a"]))
            stage.folder.fill("/a", 10)
            assert stage.purge().freed().objects == 2
