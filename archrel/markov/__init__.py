"""Numerical methods for Markov chains on sparse matrices. Nothing here depends on the architecture model.

The files of this package share a few terms. `moves` is the matrix of transition probabilities or rates
between states. `exits` holds each state's probability or rate of absorption, that is, of leaving the chain
for good. A solve is `forward` if it finds a row vector, as the expected visits are.
"""
