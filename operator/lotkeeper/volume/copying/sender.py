"""A sender: gives the files that the keeper has listed for a copy run to the bearer of that run's token, and no others.

It knows no path but those. Its certificate is made for this run alone, and reaches the receivers through the keeper.
"""

import logging
import socket
import ssl
import tempfile
import threading
import time
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from lotkeeper.kube import x509
from lotkeeper.protocol import AskSendable, Finish, Item, Offer, OrderVoid, Outcome, SenderAddress, VolumeFault
from lotkeeper.volume.copying.entries import find_entries
from lotkeeper.volume.copying.messages import CopyFailed
from lotkeeper.volume.copying.reading import FolderAttributes, read_item
from lotkeeper.volume.copying.wire import SERVER_NAME, CopyWish, Refusal, Wire, digest_of
from lotkeeper.volume.parts import EntryParts
from lotkeeper.volume.run import VolumeRun

_OFFER_SECONDS = 0.5
_GREETING_SECONDS = 10  # for a stranger to show a token
_LISTED_FOR_SECONDS = 60  # then it asks the keeper again, before it gives another file
_MOST_CONNECTIONS = 512
_LONGEST_WISH = 1000
_CERTIFICATE_LIFETIME = timedelta(days=365)

log = logging.getLogger(__name__)


class _Sendable(NamedTuple):
    items: dict[int, Item]
    parts: dict[str, EntryParts | None]  # of the entries among them
    good_until: float


class Lists:
    """What each receiver may have."""

    def __init__(self, run: VolumeRun) -> None:
        self._run = run
        self._by_digest: dict[str, _Sendable] = {}
        self._asking = threading.Lock()

    def look_up(self, wish: CopyWish) -> tuple[Item, EntryParts | None]:
        digest = digest_of(wish.token)
        with self._asking:
            known = self._by_digest.pop(digest, None)
            if not known or wish.order not in known.items or time.monotonic() > known.good_until:
                known = self._ask(digest, known)
            if known.items:
                self._by_digest[digest] = known
        if wish.order not in known.items:
            raise CopyFailed("the sender has no such file for this token")
        item = known.items[wish.order]
        return item, known.parts.get(item.path)

    def _ask(self, digest: str, before: _Sendable | None) -> _Sendable:
        items = self._run.coordinator.ask(AskSendable(digest))
        if before and before.items == items:
            parts = before.parts
        else:
            entries = [item.path for item in items.values() if item.entry_files is not None]
            found = find_entries(self._run, entries)
            parts = {path: found.parts_of(path) for path in entries}
        return _Sendable(items, parts, time.monotonic() + _LISTED_FOR_SECONDS)


def send_all(run: VolumeRun, host: str) -> Finish:
    with closing(Server(run, host)) as server:
        while run.coordinator.ask(Offer(server.address)):
            time.sleep(_OFFER_SECONDS)
    return Finish(Outcome())


class Server:
    def __init__(self, run: VolumeRun, host: str) -> None:
        self._run = run
        self._lists = Lists(run)
        self._tls, authority = _new_identity()
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._listener = socket.create_server((host, 0), family=family, backlog=_MOST_CONNECTIONS)
        self.address = SenderAddress(host, self._listener.getsockname()[1], authority)
        self._serving: dict[socket.socket, threading.Thread] = {}
        self._accepting = threading.Thread(target=self._accept)
        self._accepting.start()

    def close(self) -> None:
        with closing(self._listener):
            self._listener.shutdown(socket.SHUT_RDWR)
            self._accepting.join()
        for connection, thread in list(self._serving.items()):
            with suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)  # of the socket itself, which its thread sees
            thread.join()

    def _accept(self) -> None:
        while True:
            try:
                plain, _ = self._listener.accept()
            except ConnectionAbortedError:
                continue
            except OSError:  # it has been shut down
                return
            if len(self._serving) >= _MOST_CONNECTIONS:
                plain.close()
                continue
            with suppress(OSError):
                connection = self._tls.wrap_socket(plain, server_side=True, do_handshake_on_connect=False)
                thread = self._serving[connection] = threading.Thread(target=self._serve, args=(connection,))
                thread.start()

    def _serve(self, connection: ssl.SSLSocket) -> None:
        try:
            with closing(connection), closing(Wire(connection)) as wire, self._run.reopened() as run:
                connection.settimeout(_GREETING_SECONDS)
                connection.do_handshake()
                folders = FolderAttributes(run.cache)
                while isinstance(wish := wire.take(_LONGEST_WISH), CopyWish) and self._answer(run, folders, wire, wish):
                    pass
        except (OSError, CopyFailed, OrderVoid, VolumeFault) as error:
            log.debug("a connection has ended: %s", error)
        finally:
            del self._serving[connection]

    def _answer(self, run: VolumeRun, folders: FolderAttributes, wire: Wire, wish: CopyWish) -> bool:
        """False if the connection is to end."""
        is_listed = False
        try:
            item, parts = self._lists.look_up(wish)
            is_listed = True
            wire.wait_up_to(None)  # the receiver may have to wait for its own volume
            for message in read_item(run, item, parts, wish.offset, folders):
                wire.put(message)
        except CopyFailed as failure:
            wire.put(Refusal(str(failure), failure.trouble))
        wire.flush()
        return is_listed


def _new_identity() -> tuple[ssl.SSLContext, str]:
    """With the certificate that has signed it."""
    files = x509.renewed({}, [SERVER_NAME], _CERTIFICATE_LIFETIME, datetime.now(UTC))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    with tempfile.TemporaryDirectory(prefix="lotkeeper-") as folder:
        (pem := Path(folder, "tls.pem")).write_bytes(files["tls.crt"] + files["tls.key"])
        context.load_cert_chain(pem)
    return context, files["ca.crt"].decode()
