"""Talking to Lotkeeper and to Kubernetes from outside."""

from lotkeeper.client.api import Client
from lotkeeper.client.errors import ApiError
from lotkeeper.client.lock import HeldLock

__all__ = ["ApiError", "Client", "HeldLock"]
