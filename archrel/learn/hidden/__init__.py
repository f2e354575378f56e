"""Transitions from logs whose events do not name their module: a hidden Markov model."""
