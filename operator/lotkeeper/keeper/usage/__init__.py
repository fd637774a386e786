"""Usage between scans: the caches' reports, and the figures that they add up to."""
