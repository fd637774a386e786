"""The type of JSON that has no model: what we write to Kubernetes, pass on unread, or have yet to parse."""

from typing import Any

Json = dict[str, Any]
