"""One module for each verb, with a function `command`. `app.VERBS` says what each does."""
