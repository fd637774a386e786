"""Answers each TCP connection with the performance counters of a Ceph MDS, as JSON.

Usage: mds_counters.py ADMIN_SOCKET ADDRESS PORT
"""

import socket
import sys

LENGTH_PREFIX = 4


def read_counters(admin_socket):
    with socket.socket(socket.AF_UNIX) as mds:
        mds.connect(admin_socket)
        mds.sendall(b'{"prefix": "perf dump"}\0')
        with mds.makefile("rb") as answer:
            return answer.read(int.from_bytes(answer.read(LENGTH_PREFIX), "big"))


def main(admin_socket, address, port):
    with socket.create_server((address, int(port))) as server:
        while True:
            with server.accept()[0] as client:
                client.sendall(read_counters(admin_socket))


if __name__ == "__main__":
    main(*sys.argv[1:])
