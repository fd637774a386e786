"""How a cache's files make up its objects. `base.py` is the interface, and each kind of cache has a module."""
