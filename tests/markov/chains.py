"""Chains for the tests of the linear solves, and their solution in exact fractions."""

from fractions import Fraction

import numpy as np
from scipy.sparse import csr_array


def sparse(weights, sources, targets, size):
    return csr_array((np.broadcast_to(weights, len(sources)), (sources, targets)), (size, size), dtype=float)


def unit(size, state=0, value=1.0):
    vector = np.zeros(size)
    vector[state] = value
    return vector


def scattered(size, *, reach=None, decades=1, seed=0):
    """Four moves a state: anywhere, or within `reach` positions round a ring."""
    random = np.random.default_rng(seed)
    sources = np.repeat(np.arange(size), 4)
    reach = reach or size
    targets = (sources + random.integers(-reach, reach + 1, len(sources))) % size
    return sparse(10.0 ** (-decades * random.random(len(sources))), sources, targets, size)


def shuffles(size, seed=0):
    """A sum of permutations: a random graph whose flows balance when all states weigh the same."""
    random = np.random.default_rng(seed)
    return sum(sparse(k, np.arange(size), random.permutation(size), size) for k in (0.125, 0.25, 0.5, 0.125))


def lattice(shape, up):
    """A walk with rate `up` away from the origin and 1 toward it, and the weights that balance it."""
    size = int(np.prod(shape))
    states, moves = np.arange(size).reshape(shape), csr_array((size, size))
    for axis in range(len(shape)):
        lines = np.moveaxis(states, axis, 0)
        low, high = lines[:-1].ravel(), lines[1:].ravel()
        moves = moves + sparse(up, low, high, size) + sparse(1.0, high, low, size)
    return moves, float(up) ** np.indices(shape).sum(axis=0).ravel()


def exactly(moves, exits, given, forward):
    """Gaussian elimination in fractions."""
    size = len(exits)
    rows = [[-Fraction(value) for value in row] for row in moves.toarray()]
    for k, row in enumerate(rows):
        row[k] = Fraction(exits[k]) - sum(row) + row[k]
    if forward:
        rows = list(zip(*rows, strict=True))
    rows = [[*row, Fraction(value)] for row, value in zip(rows, given, strict=True)]
    for k in range(size):
        rows[k] = [value / rows[k][k] for value in rows[k]]
        for i in range(size):
            if i != k and (factor := rows[i][k]):
                rows[i] = [a - factor * b for a, b in zip(rows[i], rows[k], strict=True)]
    return np.array([float(row[-1]) for row in rows])


def assert_close(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=1e-300)
