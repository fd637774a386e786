"""Runs: which one a volume needs, its life, and the answer to each of its requests."""
