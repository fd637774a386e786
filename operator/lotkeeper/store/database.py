"""Connections and transactions, on SQLite or PostgreSQL. All of it blocks: keep it off the event loop."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, create_engine, event, exc, make_url
from sqlalchemy.orm import Session

from lotkeeper.errors import UserError

__all__ = ["Database", "DatabaseUnavailable", "Session"]

_LOCK_SPACE = 0x4C4F54  # keeps our advisory locks apart from those of other programs


class DatabaseUnavailable(UserError):
    pass


class Database:
    def __init__(self, url: str | Path) -> None:
        self.url = URL.create("sqlite", database=str(url)) if isinstance(url, Path) else _parse(url)
        self.is_shared = self.url.get_backend_name() == "postgresql"
        # SQLite makes a second writer poll. A lock hands over at once.
        self._writer: AbstractContextManager[object] = nullcontext() if self.is_shared else threading.Lock()
        if self.is_shared:
            timeouts = {"connect_timeout": 3, "tcp_user_timeout": 10_000, "keepalives_idle": 10}
            self.engine = create_engine(self.url, pool_timeout=5, connect_args=timeouts, hide_parameters=True)
            event.listen(self.engine, "connect", _configure_postgresql)
        else:
            self.engine = create_engine(
                self.url, connect_args={"timeout": 30, "isolation_level": None}, hide_parameters=True
            )
            event.listen(self.engine, "connect", _configure_sqlite)

    @contextmanager
    def read(self) -> Iterator[Session]:
        """Rows stay readable after the block."""
        with self._session() as session:
            yield session

    @contextmanager
    def write(self, lock: int | None = None, *, durable: bool = True) -> Iterator[Session]:
        """One transaction. Those that name the same `lock` run one after another.

        One that need not be `durable` may be lost in a crash of PostgreSQL, and does not wait for its disk.
        """
        with self._writer, self._session() as session:
            self._begin(session.connection(), lock, durable)
            yield session
            session.commit()

    def _begin(self, connection: Connection, lock: int | None, durable: bool) -> None:
        if not self.is_shared:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            return
        calls = [] if lock is None else [f"pg_advisory_xact_lock({(_LOCK_SPACE << 32) + lock:d})"]
        if not durable:
            calls.append("set_config('synchronous_commit', 'off', true)")
        if calls:
            connection.exec_driver_sql(f"SELECT {', '.join(calls)}")

    @contextmanager
    def _session(self) -> Iterator[Session]:
        try:
            with Session(self.engine, expire_on_commit=False) as session:
                yield session
        except (exc.DBAPIError, exc.TimeoutError) as error:
            cause = " ".join(str(getattr(error, "orig", None) or error).split())[:300]
            raise DatabaseUnavailable(f"the database cannot be used: {cause}") from error

    def close(self) -> None:
        self.engine.dispose()


def _parse(url: str) -> URL:
    fix = "write postgresql://USER:PASSWORD@HOST/DATABASE or sqlite:////PATH"
    try:
        parsed = make_url(url.strip())
    except (exc.ArgumentError, ValueError):
        raise UserError(f"the database URL is malformed; {fix}") from None  # never echoed: it holds a password
    if parsed.get_backend_name() in ("postgres", "postgresql"):
        return parsed.set(drivername="postgresql+psycopg")
    if parsed.get_backend_name() != "sqlite" or not parsed.database:
        raise UserError(f"the database URL names neither PostgreSQL nor a SQLite file; {fix}")
    return parsed


def _configure_sqlite(connection: Any, _record: object) -> None:
    for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON", "cache_size=-8000"):
        connection.execute(f"PRAGMA {pragma}")


def _configure_postgresql(connection: Any, _record: object) -> None:
    # A replica that dies inside a transaction must not keep its lock.
    connection.execute("SET idle_in_transaction_session_timeout = '60s'")
    connection.commit()
