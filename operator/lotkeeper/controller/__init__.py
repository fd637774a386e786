"""Lotkeeper's resources on a cluster: what has been seen of them, admission, and reconciling."""
