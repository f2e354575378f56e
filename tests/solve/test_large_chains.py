"""Models so large that the chains with and without failures are solved in parallel."""

import numpy as np
import pytest

import archrel
from tests.markov.chains import assert_close, scattered


@pytest.mark.parametrize("reach", [10, None])
def test_like_modules_give_a_geometric_run(reach):
    """If each visit fails with chance f and has chance e of END, a run fails with f / (f + e - f e)."""
    size, ending, failing = 40_000, 1 / 64, 1e-17
    moves = scattered(size, reach=reach)
    moves = moves * ((1 - ending) / moves.sum(axis=1))[:, None]
    result = archrel.analyze(archrel.from_matrix(moves, probability=failing, time=np.ones(size))).discrete
    assert_close(result.unreliability, failing / (failing + ending - failing * ending))
    assert_close(result.run_time, 1 / ending)
    assert_close(result.modules["0"].failure_share, result.modules["0"].visits * ending)
