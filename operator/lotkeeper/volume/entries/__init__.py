"""Entries, which go whole or stay whole. `base.py` is the interface, and each kind of cache has a module."""
