"""Lotkeeper shares out the space of cache volumes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lotkeeper.client import ApiError, Client
    from lotkeeper.library import LotTree
    from lotkeeper.lots.ownership import Caller
    from lotkeeper.lots.violations import Reason, Rejected, Violation

__all__ = ["ApiError", "Caller", "Client", "LotTree", "Reason", "Rejected", "Violation"]
__version__ = "0.2.0"

_HOMES = {
    "ApiError": "client",
    "Caller": "lots.ownership",
    "Client": "client",
    "LotTree": "library",
    "Reason": "lots.violations",
    "Rejected": "lots.violations",
    "Violation": "lots.violations",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `lotkeeper --help` does not wait for pydantic.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
