"""The other end of a run: what is ordered, confirmed and recorded. It serves the operator and the CLI alike.

It knows a policy in three ways. A `Snapshot` is what Kubernetes says, and does not change under it. `Records` are the
policy's rows in SQL. `PolicyUsage` is worked out from those two. Everything here blocks on SQL.
"""
