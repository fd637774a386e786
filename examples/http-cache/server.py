"""Serves the current folder by GET and PUT, as Bazel, Gradle and ccache expect. It checks no credentials."""

import os
import signal
import sys
import tempfile
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer


class Handler(SimpleHTTPRequestHandler):
    def do_PUT(self) -> None:
        path, left = self.translate_path(self.path), int(self.headers["Content-Length"])
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=os.path.dirname(path), delete=False) as file:
            while left and (piece := self.rfile.read(min(left, 2**20))):
                left -= file.write(piece)
        if left:
            os.unlink(file.name)
        else:
            os.rename(file.name, path)
        self.send_response(400 if left else 201)
        self.end_headers()


signal.signal(signal.SIGTERM, lambda *_: sys.exit())
ThreadingHTTPServer(("", 8080), Handler).serve_forever()
