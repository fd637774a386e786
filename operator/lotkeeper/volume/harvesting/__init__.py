"""The Job that reads a peer's inventory. It has no volume."""
