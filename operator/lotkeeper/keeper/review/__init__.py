"""Finds the files that lack a copy, or whose copies differ, and plans the tasks that put that right."""
