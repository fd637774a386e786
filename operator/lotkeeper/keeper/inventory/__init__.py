"""The list of each volume's files: merging in what a scan found, and finding further copies."""
