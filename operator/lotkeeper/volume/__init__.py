"""What runs beside the files: walking, counting, deleting and fetching. No Kubernetes, and no SQL."""
