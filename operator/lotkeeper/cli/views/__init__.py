"""The output that several verbs share."""
