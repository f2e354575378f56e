"""Learns a Markov chain from runs: chooses its order and its states, and counts its transitions."""
