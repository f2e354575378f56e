"""One module a kind of work, each with a list `CASES`."""
