"""What a verb works on: a policy on a cluster, or manifests and a folder."""
