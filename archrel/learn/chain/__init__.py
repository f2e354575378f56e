"""A Markov chain from runs: its order, its states and its rows of counts."""
