"""Outages, which last for a whole run: the states to solve, and what can be factored out of them."""
