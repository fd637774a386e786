"""Talking to Lotkeeper and to Kubernetes from outside."""

from lotkeeper.client.api import Client
from lotkeeper.client.lock import HeldLock
from lotkeeper.errors import ApiError

__all__ = ["ApiError", "Client", "HeldLock"]
