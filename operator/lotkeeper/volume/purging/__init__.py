"""Deletes files: for a purge, an eviction or a repair."""
