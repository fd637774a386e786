"""What knows only Kubernetes, and nothing of lots: credentials, requests, watches, leadership and certificates."""
