"""Looks at a cache as it is, and drafts its first manifests. It only reads."""
