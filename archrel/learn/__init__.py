"""Learns a model from observed runs: a Markov chain, a model of calls, or a hidden Markov model."""
