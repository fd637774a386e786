"""Copies files and entries from one volume to another: the run that takes them in, and the one that sends them."""
