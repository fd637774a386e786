"""An HTTPS connection that notices when the operator's pod has vanished.

Packets to such a pod are dropped, and nothing closes the connection, so a plain one waits out its whole timeout.
"""

import http.client
import socket
import ssl

_SILENCE_SECONDS = 10  # of the operator's host, and not of the operator, which may take long over an answer


class KeepaliveConnection(http.client.HTTPSConnection):
    def __init__(self, host: str, context: ssl.SSLContext, answer_seconds: float) -> None:
        super().__init__(host, context=context, timeout=_SILENCE_SECONDS)
        self._answer_seconds = answer_seconds

    def connect(self) -> None:
        super().connect()
        self.sock.settimeout(self._answer_seconds)
        self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        options = {
            "TCP_KEEPIDLE": _SILENCE_SECONDS,
            "TCP_KEEPINTVL": _SILENCE_SECONDS,
            "TCP_USER_TIMEOUT": _SILENCE_SECONDS * 1000,
        }
        for name, value in options.items():
            if hasattr(socket, name):  # a client may run elsewhere than on Linux
                self.sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
