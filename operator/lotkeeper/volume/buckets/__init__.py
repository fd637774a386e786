"""A bucket as storage. `objects.py` is the interface to its server, and `storage.py` makes folders of its keys."""
