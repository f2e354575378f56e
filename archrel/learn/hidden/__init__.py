"""Learns transitions from logs whose events do not name their module, with a hidden Markov model."""
