"""Stands before the S3 server's open bucket, and gives it the ways of other servers. It also runs in a pod.

SeaweedFS rewrites keys with empty segments or dots, which AWS keeps. So those segments are stored under other names.
"""

import http.client
import re
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, quote, urlencode

CONTESTED = "-contested"  # an object whose key ends so is overwritten just before each attempt to delete it

_STAND_INS = {"": "~empty~", ".": "~dot~", "..": "~dots~"}
_DROPPED = ("authorization", "host", "x-amz-date", "x-amz-content-sha256", "expect")


def _stored(key):
    *folders, name = key.split("/")
    return "/".join([*(_STAND_INS.get(each, each) for each in folders), name and _STAND_INS.get(name, name)])


class Gateway(ThreadingHTTPServer):
    daemon_threads = True
    request_queue_size = 256

    def __init__(self, behind, address=("127.0.0.1", 0), ignoring=()):
        """`ignoring` has the methods whose conditions are not passed on."""
        super().__init__(address, _Handler)
        self.behind, self.ignoring = behind.removeprefix("http://"), set(ignoring)
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        self.on_request = lambda method, path: None  # it may return a status to answer with
        self.streams = False  # whether an object comes without its length

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def _pass_on(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        path, _, query = self.path.partition("?")
        if status := self.server.on_request(self.command, self.path):
            return self.send_error(status)
        if self.command == "DELETE" and path.endswith(CONTESTED):
            writer = http.client.HTTPConnection(self.server.behind)
            writer.request("PUT", path, b"written at the last moment")
            writer.getresponse(), writer.close()
        dropped = (*_DROPPED, "if-match", "if-none-match") if self.command in self.server.ignoring else _DROPPED
        headers = {name: value for name, value in self.headers.items() if name.lower() not in dropped}
        asked = {name: _stored(value) if name == "prefix" else value for name, value in parse_qsl(query, True)}
        behind = http.client.HTTPConnection(self.server.behind)
        behind.request(self.command, f"/{_stored(path[1:])}?{urlencode(asked, quote_via=quote)}", body, headers)
        answer = behind.getresponse()
        body = answer.read()
        behind.close()
        told = dict(answer.getheaders())
        if "list-type" in asked:
            for segment, stand_in in _STAND_INS.items():
                body = re.sub(stand_in.replace("~", "(~|%7E)").encode(), segment.encode(), body)
            told["Content-Length"] = len(body)
        if self.server.streams and self.command == "GET":
            told.pop("Content-Length", None)
        self.send_response_only(answer.status)
        for name in told.keys() - {"Transfer-Encoding"}:
            self.send_header(name, told[name])
        self.send_header("Connection", "close")
        self.end_headers()
        return self.wfile.write(body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _pass_on

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    Gateway(sys.argv[1], ("", int(sys.argv[2])), sys.argv[3:]).serve_forever()
