"""Answers as a peer's operator would not. It uses only the standard library, so that a pod can run it.

What goes wrong depends on the name of the policy that is asked for: `dots` lists a path with `..`, `endless` has
pages that lead back to their start, and `foreign` says that its files are on another server.
"""

import json
import os
import ssl
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


def answer(policy, route):
    if route == "inventory":
        url = "https://elsewhere:8000/files/5" if policy == "foreign" else "https://impostor:8000"
        state = {"up": True, "roomBytes": 0, "scannedAt": 0, "epoch": "first", "cursor": 1}
        return {"policyUid": policy, "volumes": [{"name": "cache", "url": url, **state}]}
    if policy == "endless":
        return {"buckets": list(range(100)), "files": [], "next": 0}
    path = "/a/../kept/000000" if policy == "dots" else "/a/f"
    files = [{"path": path, "size": 5, "writtenAt": 1}]
    return {"buckets": [zlib.crc32(path.encode()) % 2**16], "files": files, "next": None}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        *_, policy, route = self.path.split("/", 6)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(answer(policy, route)).encode())


if __name__ == "__main__":
    server, tls = ThreadingHTTPServer(("", 8000), Handler), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(os.environ["PAIR"])
    server.socket = tls.wrap_socket(server.socket, server_side=True)
    server.serve_forever()
