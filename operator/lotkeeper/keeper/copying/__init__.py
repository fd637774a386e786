"""The answers to copy runs and their senders."""
