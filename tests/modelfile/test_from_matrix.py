import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

import archrel


@pytest.mark.parametrize("kind", [list, np.array, sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_two_modules_match_the_geometric_series(kind):
    model = archrel.from_matrix(kind([[0, 0.5], [1, 0]]), start=0, reliability=[0.9, 0.8])
    run = archrel.analyze(model).discrete
    assert run.reliability == pytest.approx(0.45 / (1 - 0.45 * 0.8), rel=1e-14)
    assert [use.visits for use in run.modules.values()] == pytest.approx([2, 1])


def test_rates_times_names_and_a_start_vector():
    model = archrel.from_matrix(np.zeros((2, 2)), [0.25, 0.75], rate=[1, 2], time=0.5, names=["a", "b"])
    run = archrel.analyze(model).discrete
    assert run.reliability == pytest.approx(0.25 * math.exp(-0.5) + 0.75 * math.exp(-1))
    assert run.modules["b"].time == 0.375


def test_a_tiny_lack_keeps_its_digits():
    row = [0.1, 0.2, 0.7 - 1e-12]
    run = archrel.analyze(archrel.from_matrix([row] * 3)).discrete
    exact = 1 / (1 - sum(map(Fraction, row)))
    assert sum(use.visits for use in run.modules.values()) == pytest.approx(float(exact), rel=1e-9)


def test_rounding_is_no_way_to_end():
    assert archrel.analyze(archrel.from_matrix([[0.1, 0.2, 0.7]] * 3)).discrete is None


def test_the_callers_arrays_stay_theirs():
    matrix, survival = sparse.csr_array([[0, 0.5], [1, 0]]), np.array([0.9, 0.8])
    model = archrel.from_matrix(matrix, reliability=survival)
    before = archrel.analyze(model).to_dict()
    matrix.data[:], survival[:] = 0.1, 0.1
    assert archrel.analyze(model).to_dict() == before


@pytest.mark.parametrize(
    ("matrix", "options", "words"),
    [
        ([[0.5, 0.6], [0, 0]], {}, "row 0 .* 1.1"),
        ([[0, 0], [np.nan, 0]], {}, r"matrix\[1, 0\] is nan"),
        ([[0, -0.1], [0, 0]], {}, r"matrix\[0, 1\] is -0.1"),
        ([[0, 0.5]], {}, "square"),
        ([["a"]], {}, "numbers"),
        ([[0, 0.5], [0, 1]], {}, "never reach END"),
        ([[0]], {"start": 1}, "not a row"),
        ([[0]], {"reliability": 1.5}, "1.5"),
        ([[0]], {"reliability": [1, 1]}, "one for each"),
        ([[0]], {"reliability": 1, "rate": 1}, "only one"),
        ([[0]], {"rate": 1}, "needs the time"),
        ([[0]], {"names": ["END"]}, "reserved"),
    ],
)
def test_bad_input_is_named(matrix, options, words):
    with pytest.raises(archrel.InputError, match=words):
        archrel.from_matrix(matrix, **options)


@pytest.mark.parametrize("columns", [[0, 1, 0], [1, 1, 0], [1, 0, 0]])
def test_the_callers_matrix_is_neither_changed_nor_kept(columns):
    matrix = sparse.csr_array(([0.25, 0.25, 0.5], columns, [0, 2, 3]), shape=(2, 2))
    dense, model = matrix.toarray(), archrel.from_matrix(matrix)
    assert (matrix.data.tolist(), matrix.indices.tolist()) == ([0.25, 0.25, 0.5], columns)
    matrix.data[:] = 0
    assert np.array_equal(model.flow.weights.toarray()[:, :2], dense)
