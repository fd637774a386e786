"""The list of each volume's files: merging in what a scan found, and telling which copies are free or spare."""
