"""An HTTP origin that can misbehave. It uses only the standard library, so that a pod can run it too.

/files/SIZE/NAME serves SIZE bytes, with ranges. A NAME that starts with `stall` sends half of them at first and hangs,
`cut` sends half and hangs up, `flaky` answers 503 once, `staging` 202 once, `none` 204, `unsized` gives no length, and
`encoded` says that it is gzipped. /redirect?URL redirects. As a proxy, it answers for any host. It
waits `delay` seconds before each answer, as a distant one would. Below /private, the same paths want its `token`.
"""

import hashlib
import os
import ssl
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


def content(size):
    return hashlib.shake_128(b"origin").digest(size)


def checksum(size):
    return f"sha256:{hashlib.sha256(content(size)).hexdigest()}"


class Origin(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, address, delay=0, token=None, pair=None):
        """`pair` is a file with the key and the certificate, for HTTPS."""
        super().__init__(address, Handler)
        self.requests = []  # the path and first byte of each
        self.authorizations = []
        self.delay, self.connections, self.token = delay, 0, token
        self.url = f"{'https' if pair else 'http'}://127.0.0.1:{self.server_port}"
        if pair:
            tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            tls.load_cert_chain(pair)
            self.socket = tls.wrap_socket(self.socket, server_side=True)


@contextmanager
def serving(**options):
    with Origin(("127.0.0.1", 0), **options) as running:
        threading.Thread(target=running.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
        yield running
        running.shutdown()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self):
        self.server.connections += 1
        super().setup()

    def do_GET(self):
        threading.Event().wait(self.server.delay)
        start = int(self.headers.get("Range", "bytes=0-")[len("bytes=") : -1])
        first_time = all(path != self.path for path, _ in self.server.requests)
        self.server.requests.append((self.path, start))
        print(self.path, start, flush=True)
        if self.path.startswith("http://"):
            self.path = "/" + self.path.split("/", 3)[3]
        self.server.authorizations.append(authorization := self.headers.get("Authorization"))
        if self.path.startswith("/private/"):
            if authorization != f"Bearer {self.server.token}":
                return self.answer(401, f"Unauthorized: {authorization}")  # as a careless server would
            self.path = self.path.removeprefix("/private")
        if self.path.startswith("/redirect?"):
            return self.answer(302, Location=self.path.partition("?")[2])
        if not self.path.startswith("/files/"):
            return self.answer(404)
        size, name = self.path.split("/", 3)[2:]
        if first_time and name.startswith("flaky"):
            return self.answer(503)
        if name == "none" or (first_time and name == "staging"):
            return self.answer(204 if name == "none" else 202)
        headers = {} if name.startswith("unsized") else {"Content-Length": int(size) - start}
        headers |= {"Content-Range": f"bytes {start}-{int(size) - 1}/{size}"} if start else {}
        headers |= {"Content-Encoding": "gzip"} if name == "encoded" else {}
        self.answer(206 if start else 200, ETag='"1"', **headers)
        halves = first_time and name.startswith(("stall", "cut"))
        self.close_connection = halves or name.startswith("unsized")
        self.wfile.write(content(int(size))[start : int(size) // 2 if halves else None])
        return threading.Event().wait(25 if halves and name.startswith("stall") else 0)

    def answer(self, status, reason=None, **headers):
        self.send_response_only(status, reason)
        for name, value in (headers if status in (200, 206) else headers | {"Content-Length": 0}).items():
            self.send_header(name, value)
        self.end_headers()


if __name__ == "__main__":
    Origin(("", 8000), float(os.getenv("DELAY", "0")), os.getenv("TOKEN"), os.getenv("PAIR")).serve_forever()
