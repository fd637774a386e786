"""What only the leader does: accept lots, run Jobs, and write status."""
