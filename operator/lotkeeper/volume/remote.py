"""The coordinator of a Job."""

import threading
from pathlib import Path
from typing import cast

from lotkeeper.errors import ApiError
from lotkeeper.protocol import OrderVoid, Reply, Request, adapter, reply_shape, to_wire
from lotkeeper.volume.connection import OperatorConnection

_PATIENCE_SECONDS = 180


class RemoteCoordinator:
    """Waits out an operator that is restarting. Meanwhile the run is blocked, and deletes nothing."""

    def __init__(self, run_url: str, authority_pem: str, token_file: Path) -> None:
        self._connection = OperatorConnection(
            run_url, authority_pem, token_file, timeout=300, patience=_PATIENCE_SECONDS
        )
        self._asking = threading.Lock()

    def ask(self, request: Request[Reply]) -> Reply:
        body = to_wire(type(request), request)
        try:
            with self._asking:
                answer = self._connection.ask(type(request).__name__, body)
        except ApiError as error:
            raise OrderVoid(str(error)) from None
        return cast(Reply, adapter(reply_shape(request)).validate_python(answer))
