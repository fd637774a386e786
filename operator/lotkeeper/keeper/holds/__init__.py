"""Pins and locks, which hold files against a purge, and the cap on them."""
