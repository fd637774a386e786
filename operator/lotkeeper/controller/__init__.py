"""The operator's side towards Kubernetes: watching, admission, status, Jobs and leadership."""
