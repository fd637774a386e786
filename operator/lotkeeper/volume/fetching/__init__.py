"""Brings the files of pins and locks into the cache."""
