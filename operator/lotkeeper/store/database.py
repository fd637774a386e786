"""Connections and transactions, on SQLite or PostgreSQL. All of it blocks: keep it off the event loop."""

import re
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, create_engine, event, exc, make_url
from sqlalchemy.orm import Session

from lotkeeper.errors import UserError

__all__ = ["Database", "DatabaseUnavailable", "Session"]

_LOCK_SPACE = 0x4C4F54  # keeps our advisory locks apart from those of other programs
# A replica that dies inside a transaction must not keep its locks. Even those of a read would hold up a migration.
_END_IF_IDLE = "set_config('idle_in_transaction_session_timeout', '60s', true)"


class DatabaseUnavailable(UserError):
    pass


class Database:
    def __init__(self, url: str | Path, remedy: str = "") -> None:
        """`remedy` is added to the message of every failure."""
        self._remedy = f"; {remedy}" if remedy else ""
        self.url = URL.create("sqlite", database=str(url)) if isinstance(url, Path) else _parse(url)
        self.is_shared = self.url.get_backend_name() == "postgresql"
        # SQLite makes a second writer poll. A lock hands over at once.
        self._writer: AbstractContextManager[object] = nullcontext() if self.is_shared else threading.Lock()
        if self.is_shared:
            timeouts = {"connect_timeout": 3, "tcp_user_timeout": 10_000, "keepalives_idle": 10}
            # Nothing may outlast a transaction: behind PgBouncer, the next one has another session.
            options = timeouts | {"prepare_threshold": None}
            self.engine = create_engine(
                self.url, pool_timeout=5, pool_pre_ping=True, connect_args=options, hide_parameters=True
            )
        else:
            self.engine = create_engine(
                self.url, connect_args={"timeout": 30, "isolation_level": None}, hide_parameters=True
            )
            event.listen(self.engine, "connect", _configure_sqlite)

    @contextmanager
    def read(self) -> Iterator[Session]:
        """Rows stay readable after the block."""
        with self._session() as session:
            if self.is_shared:
                session.connection().exec_driver_sql(f"SELECT {_END_IF_IDLE}")
            yield session

    @contextmanager
    def write(self, lock: int | None = None, *, durable: bool = True) -> Iterator[Session]:
        """One transaction. Those that name the same `lock` run one after another.

        One that need not be `durable` does not wait for the disk, and may be lost in a crash.
        """
        with self._writer, self._session() as session:
            self._begin(session.connection(), lock, durable)
            yield session
            session.commit()

    def _begin(self, connection: Connection, lock: int | None, durable: bool) -> None:
        if not self.is_shared:
            connection.exec_driver_sql(f"PRAGMA synchronous={'FULL' if durable else 'NORMAL'}")
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            return
        calls = [_END_IF_IDLE]
        if lock is not None:
            calls.append(f"pg_advisory_xact_lock({(_LOCK_SPACE << 32) + lock:d})")
        if not durable:
            calls.append("set_config('synchronous_commit', 'off', true)")
        connection.exec_driver_sql(f"SELECT {', '.join(calls)}")

    @contextmanager
    def _session(self) -> Iterator[Session]:
        try:
            with Session(self.engine, expire_on_commit=False) as session:
                yield session
        except (exc.DBAPIError, exc.TimeoutError) as error:
            cause = " ".join(str(getattr(error, "orig", None) or error).split())[:300]
            raise DatabaseUnavailable(f"the database cannot be used: {cause}{self._remedy}") from error

    def copy_to(self, file: Path) -> None:
        """Replace the contents of another SQLite file with this SQLite database, in one transaction."""
        try:
            with closing(sqlite3.connect(str(self.url.database))) as source, closing(sqlite3.connect(file)) as target:
                source.backup(target)
        except sqlite3.Error as error:
            raise DatabaseUnavailable(str(error)) from error

    def close(self) -> None:
        self.engine.dispose()


def _parse(url: str) -> URL:
    fix = "write postgresql://USER:PASSWORD@HOST/DATABASE or sqlite:////PATH"
    try:
        parsed = _with_any_number_of_hosts(url.strip())
    except (exc.ArgumentError, ValueError):
        raise UserError(f"the database URL is malformed; {fix}") from None  # never echoed: it holds a password
    if parsed.get_backend_name() in ("postgres", "postgresql"):
        return parsed.set(drivername="postgresql+psycopg")
    if parsed.get_backend_name() != "sqlite" or not parsed.database:
        raise UserError(f"the database URL names neither PostgreSQL nor a SQLite file; {fix}")
    return parsed


def _with_any_number_of_hosts(url: str) -> URL:
    """PostgreSQL's own URLs list them before the path, and SQLAlchemy's in the query."""
    several = re.fullmatch(r"(?P<start>postgres[^:]*://(?:[^/]*@)?)(?P<hosts>[^/?@]*,[^/?@]*)(?P<end>[/?].*)?", url)
    if not several:
        return make_url(url)
    servers = [make_url(f"postgresql://{server}") for server in several["hosts"].split(",")]
    parsed = make_url(several["start"] + (several["end"] or ""))
    listed = {
        "host": ",".join(server.host or "" for server in servers),
        "port": ",".join(str(server.port or 5432) for server in servers),
    }
    return parsed.set(query={"target_session_attrs": "read-write", **parsed.query, **listed})


def _configure_sqlite(connection: Any, _record: object) -> None:
    for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON", "cache_size=-8000"):
        connection.execute(f"PRAGMA {pragma}")
