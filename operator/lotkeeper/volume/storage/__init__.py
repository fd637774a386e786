"""What holds the files. `base.py` is all that the rest of a run may assume of it."""
