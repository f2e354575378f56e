"""Control flow from evidence: runs, order selection, AHP and scenarios."""
