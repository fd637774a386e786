"""The rules of lots. Nothing here does I/O, and the time is always an argument."""
