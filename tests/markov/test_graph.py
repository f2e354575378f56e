import numpy as np
import pytest

from archrel.markov.graph import closed_classes, reachable
from tests.markov.chains import sparse

# 0 -> 1 <-> 2, and 3 -> 4. The move from 2 to 3 is a stored zero.
MOVES = sparse([1, 1, 1, 0, 1], [0, 1, 2, 2, 3], [1, 2, 1, 3, 4], 5)


@pytest.mark.parametrize(
    ("sources", "ahead", "behind"),
    [([], [], []), ([1], [1, 2], [0, 1, 2]), ([3], [3, 4], [3]), ([0, 4], [0, 1, 2, 4], [0, 3, 4])],
)
def test_reachable(sources, ahead, behind):
    chosen = np.isin(np.arange(5), sources)
    assert np.flatnonzero(reachable(MOVES, chosen)).tolist() == ahead
    assert np.flatnonzero(reachable(MOVES.T, chosen)).tolist() == behind
    assert MOVES.nnz == 5


def test_closed_classes():
    label, closed = closed_classes(MOVES)
    assert closed[label].tolist() == [False, True, True, False, True]
    assert label[1] == label[2] != label[4]
