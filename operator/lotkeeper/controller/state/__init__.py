"""What this replica has seen of the cluster. Admission and reconciling both work from it."""
