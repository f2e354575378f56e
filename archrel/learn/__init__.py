"""Runs and call trees to a model: a Markov chain, a model of calls, or hidden modules."""
