"""A sender gives the listed files to the token that they are listed for, and nothing else to anyone."""

import os
import socket
from contextlib import closing, suppress

import pytest

from lotkeeper.lots.fill import Disk
from lotkeeper.protocol import AskSendable, GetOrder, NextCopies, Offer, OrderVoid, RunKind
from lotkeeper.volume.copying import sender
from lotkeeper.volume.copying.messages import CopiedFile, CopyFailed, FileEnd, Manifest
from lotkeeper.volume.copying.sources import RemoteSource
from lotkeeper.volume.copying.wire import digest_of
from lotkeeper.volume.run import open_run
from tests.builders import lot
from tests.unit.copying import THREE, copying, listed, replicated
from tests.unit.folder import BLOCK

ROOM = Disk(0, 0, 0, 0)


@pytest.fixture
def sending(stage_of):
    """A sender on cache-0, and for each other volume a run that has been handed one file."""
    stage = replicated(stage_of, volumes=THREE)
    stage.labels = {name: {"name": name} for name in THREE}
    lots = [
        lot(name, paths=[f"/{name}"], dedicated="1Gi", copies={"volumeSelector": {"matchLabels": {"name": name}}})
        for name in THREE[1:]
    ]
    stage.govern(copying(), *lots)
    for path in ("/cache-1/f", "/cache-2/f", "/secret"):
        stage.folder.write(path)
    stage.scan(), stage.review()
    send = stage.begin(RunKind.SEND)

    class Keeper:
        def ask(self, request):
            return stage.ask(send, request)

    with (
        open_run(stage.ask(send, GetOrder()), Keeper(), str(stage.folder.root)) as run,
        closing(sender.Server(run, "127.0.0.1")) as server,
    ):
        copies = {name: stage.begin(RunKind.COPY, name) for name in THREE[1:]}
        for number in copies.values():
            stage.ask(number, GetOrder())
        assert stage.ask(send, Offer(server.address))
        orders = {name: stage.ask(copies[name], NextCopies(digest_of(name), ROOM)).orders[0] for name in copies}
        yield stage, server.address, orders, copies


def got(address, token, order):
    with closing(RemoteSource("cache-0", address, token)) as source:
        return b"".join(message for message in source.read(order, 0) if isinstance(message, bytes))


def test_each_token_gets_its_own_files_and_no_others(sending):
    _, address, orders, _ = sending
    first, second = orders.values()
    assert got(address, "cache-1", first) == got(address, "cache-2", second) == b"x" * BLOCK
    for token, order in [
        ("cache-2", first),
        ("", first),
        (digest_of("cache-1"), first),
        ("cache-1", first._replace(id=0)),
    ]:
        with pytest.raises(CopyFailed, match="no such file for this token"):
            got(address, token, order)


def test_a_token_is_of_no_use_once_its_run_is_over(sending):
    stage, address, orders, copies = sending
    stage.cut_off(copies["cache-1"], "")
    with pytest.raises(CopyFailed, match="no such file for this token"):
        got(address, "cache-1", orders["cache-1"])


@pytest.mark.parametrize("replaced", ["cache-1/f", "cache-1"])
def test_a_link_in_the_place_of_a_listed_file_leads_nowhere(sending, replaced):
    stage, address, orders, _ = sending
    os.rename(stage.folder.root / replaced, stage.folder.root / "moved")
    (stage.folder.root / replaced).symlink_to(stage.folder.root / "moved")
    with pytest.raises(CopyFailed, match="changed since the last scan"):
        got(address, "cache-1", orders["cache-1"])


def test_it_speaks_only_tls_and_is_trusted_only_by_its_own_certificate(sending):
    _, address, orders, _ = sending
    with socket.create_connection(address[:2]) as plain:
        plain.sendall(b"GET /secret HTTP/1.0\r\n\r\n")
        with suppress(ConnectionResetError):
            assert b"x" not in plain.recv(100)
    with pytest.raises(CopyFailed, match="certificate verify failed"):
        got(address._replace(authority=sender._new_identity()[1]), "cache-1", orders["cache-1"])
    assert got(address, "cache-1", orders["cache-1"])


def test_no_other_run_is_told_of_files_or_given_any(sending):
    stage, _, _, copies = sending
    with pytest.raises(OrderVoid, match="only a sender"):
        stage.ask(copies["cache-1"], AskSendable(digest_of("cache-2")))
    with pytest.raises(OrderVoid, match="only a copy run"):
        stage.ask(stage.begin(RunKind.SCAN), NextCopies("", ROOM))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: Manifest([CopiedFile("/b/f", 1)], {}) if isinstance(m, Manifest) else m, "no part of it"),
        (lambda m: Manifest([CopiedFile("/a/f/../../b", 1)], {}) if isinstance(m, Manifest) else m, "no part of it"),
        (lambda m: b"y" + m[1:] if isinstance(m, bytes) else m, "not the one that the source has read"),
        (lambda m: b"" if isinstance(m, FileEnd) else m, "something else than was asked for"),
    ],
)
def test_a_receiver_keeps_only_what_was_ordered_and_has_come_whole(stage_of, monkeypatch, change, words):
    stage = replicated(stage_of)
    read_item = sender.read_item
    monkeypatch.setattr(sender, "read_item", lambda *given: map(change, read_item(*given)))
    stage.folder.write("/a/f")
    stage.come_to_rest()
    assert stage.folders["cache-1"].files() == set()
    assert words in listed(stage).tasks[0].message
