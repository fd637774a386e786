"""The command line. `app.py` lists the verbs, and a verb asks a target and shows its answer."""
