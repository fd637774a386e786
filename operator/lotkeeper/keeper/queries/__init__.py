"""Read-only questions about a cache. The HTTP API and the CLI on files give the same answers."""
