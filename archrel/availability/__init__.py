"""Repairable systems: their event rules, the Markov chain that these generate, and its availability."""
