"""The HTTP API: for people and caches, and for the Jobs."""
