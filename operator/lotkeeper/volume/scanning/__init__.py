"""Counts the files of a volume by lot, and collects those that a purge may take."""
