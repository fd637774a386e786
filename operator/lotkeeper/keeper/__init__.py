"""The other end of a run: what is ordered, confirmed and recorded. It serves the operator and the CLI alike.

Everything here blocks on SQL, and works from a `Snapshot` that does not change under it.
"""
