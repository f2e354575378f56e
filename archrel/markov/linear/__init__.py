"""The linear solvers among which `Absorbing` chooses.

Each solves x A = b (forward) and A h = b (backward) for b >= 0, where A = I - P and P holds the transition
probabilities between the transient states of an absorbing chain.
"""
