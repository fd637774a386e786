"""Talking to Lotkeeper's HTTP API from Python."""

from lotkeeper.client.api import Client
from lotkeeper.client.lock import HeldLock
from lotkeeper.errors import ApiError

__all__ = ["ApiError", "Client", "HeldLock"]
