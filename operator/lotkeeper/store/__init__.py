"""SQL: the mirror of the lots, and what Kubernetes should not hold. Times are Unix milliseconds."""
