"""A Job's connection, when the operator's pod vanishes or is merely slow."""

import ctypes
import json
import socket
import ssl
import struct
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from lotkeeper.kube import x509
from lotkeeper.volume import connection

SO_ATTACH_FILTER = 26
DROP_ALL = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))  # in BPF: return 0


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.server.attempts += 1
        if self.server.attempts == 1:
            if self.path == "/vanishes":
                program = struct.pack("HP", 1, ctypes.addressof(DROP_ALL))
                self.connection.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)
            self.server.has_ended.wait(60 if self.path == "/vanishes" else 4)
        self.send_response_only(200)
        self.end_headers()
        self.wfile.write(json.dumps(self.server.attempts).encode())


@pytest.mark.parametrize(("step", "attempts"), [("vanishes", 2), ("is-slow", 1)])
def test_a_request_is_sent_again_only_if_the_host_is_silent(tmp_path, monkeypatch, step, attempts):
    monkeypatch.setattr(connection, "_SILENCE_SECONDS", 1)
    tls = x509.renewed({}, ["127.0.0.1"], timedelta(days=1), datetime.now(UTC))
    (pair := tmp_path / "pair").write_bytes(tls["tls.key"] + tls["tls.crt"])
    (token := tmp_path / "token").write_text("token")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(pair)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.attempts, server.has_ended = 0, threading.Event()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"https://127.0.0.1:{server.server_port}"
        operator = connection.OperatorConnection(url, tls["ca.crt"].decode(), token, timeout=90, patience=60)
        try:
            assert operator.ask(step, b"{}") == attempts
        finally:
            operator.close()
            server.has_ended.set()
            server.shutdown()
