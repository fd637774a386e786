"""The connections of a Job and of a client, when the operator's pod vanishes or is merely slow."""

import ctypes
import json
import socket
import ssl
import struct
import threading
from contextlib import closing
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from lotkeeper import Client, keepalive
from lotkeeper.kube import x509
from lotkeeper.volume.connection import OperatorConnection

SO_ATTACH_FILTER = 26
DROP_ALL = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))  # in BPF: return 0

each_mishap = pytest.mark.parametrize(("mishap", "attempts"), [("vanishes", 2), ("is-slow", 1)])


class Handler(BaseHTTPRequestHandler):
    """Answers with the number of the attempt. The first one meets the mishap that its path names."""

    protocol_version = "HTTP/1.1"

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        if not self.path.endswith("/opens"):
            self.server.attempts += 1
        answer = json.dumps(self.server.attempts).encode()
        if self.server.attempts == 1:
            vanishes = self.path.endswith("/vanishes")
            if vanishes:
                program = struct.pack("HP", 1, ctypes.addressof(DROP_ALL))
                self.connection.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)
            self.server.has_ended.wait(30 if vanishes else 4)
        self.send_response_only(200)
        self.send_header("Content-Length", str(len(answer)))
        if self.server.attempts:
            self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(answer)


@pytest.fixture
def url(tmp_path, monkeypatch):
    monkeypatch.setattr(keepalive, "_SILENCE_SECONDS", 1)
    tls = x509.renewed({}, ["127.0.0.1"], timedelta(days=1), datetime.now(UTC))
    (tmp_path / "pair").write_bytes(tls["tls.key"] + tls["tls.crt"])
    (tmp_path / "ca.crt").write_bytes(tls["ca.crt"])
    (tmp_path / "token").write_text("token")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(tmp_path / "pair")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.attempts, server.has_ended = 0, threading.Event()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"https://127.0.0.1:{server.server_port}"
        server.has_ended.set()
        server.shutdown()


@each_mishap
def test_a_job_asks_again_only_if_the_host_is_silent(url, tmp_path, mishap, attempts):
    authority = (tmp_path / "ca.crt").read_text()
    with closing(OperatorConnection(url, authority, tmp_path / "token", timeout=90, patience=60)) as operator:
        assert operator.ask(mishap, b"{}") == attempts


@each_mishap
def test_a_client_asks_again_only_if_the_host_of_its_open_connection_is_silent(url, tmp_path, mishap, attempts):
    client = Client(url, "physics", "cache", token="token", ca_file=tmp_path / "ca.crt")
    client.request("POST", "/opens", body={})
    assert client.request("POST", f"/{mishap}", body={}) == attempts
