"""Reads the sources of a fetch: one module for each protocol."""
