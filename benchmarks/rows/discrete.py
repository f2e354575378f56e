"""Reliability and visits of large chains: five successors a state and a chance of 0.01 to end.

Runs start anywhere, because from one state of a large ring most of the visits would underflow to 0.
"""

from functools import partial

import numpy as np
from scipy.sparse import block_array, csr_array, eye_array

import archrel
from benchmarks.harness import Case

SUCCESSORS, ENDING, REACH = 5, 0.01, 10


def chain(shape, size):
    """The transition matrix, and each state's chance to survive a visit."""
    random = np.random.default_rng(0)
    sources = np.repeat(np.arange(size, dtype=np.int32), SUCCESSORS)
    if shape == "ring":
        targets = (sources + random.integers(-REACH, REACH + 1, len(sources), dtype=np.int32)) % size
    else:
        targets = random.integers(0, size, len(sources), dtype=np.int32)
    weights = random.random((size, SUCCESSORS))
    weights *= (1 - ENDING) / weights.sum(axis=1, keepdims=True)
    matrix = csr_array((weights.ravel(), (sources, targets)), shape=(size, size))
    return matrix, 1 - 1e-3 * random.random(size)


def ours(shape, size, folder):
    (matrix, survival), anywhere = chain(shape, size), np.full(size, 1 / size)

    def timed():
        result = archrel.analyze(archrel.from_matrix(matrix, start=anywhere, reliability=survival)).discrete
        return [result.reliability, result.modules["0"].visits]

    return timed


def storm_model(matrix, survival):
    """The chain with three more states: success, failure, and the start."""
    import stormpy

    size = len(survival)
    ends = csr_array(np.column_stack([survival * ENDING, 1 - survival]))
    start = [csr_array(np.full((1, size), 1 / size)), None, csr_array((1, 1))]
    blocks = [[matrix * survival[:, None], ends, None], [None, eye_array(2), None], start]
    whole = block_array(blocks, format="csr").tocoo()
    builder = stormpy.datastructures.SparseMatrixBuilder[float](size + 3, size + 3, whole.nnz)
    builder.add_next_values(whole.row.tolist(), whole.col.tolist(), whole.data.tolist())
    labels = stormpy.models.StateLabeling(size + 3)
    for name, state in (("init", size + 2), ("success", size)):
        labels.add_label(name)
        labels.add_label_to_state(name, state)
    parts = stormpy.models.SparseModelComponents[float](builder.build(), labels)
    return stormpy.models.SparseDtmc[float](parts)


def storm(shape, size, folder):
    """Storm's two solves, in its fastest setting. Building its models is not timed, though ours is."""
    import stormpy

    matrix, survival = chain(shape, size)
    failing, perfect = storm_model(matrix, survival), storm_model(matrix, np.ones(size))
    success, plain = stormpy.parse_property('P=? [F "success"]'), stormpy.Environment()

    def timed():
        reliability = stormpy.model_checking(failing, success, environment=plain)
        visits = stormpy.analysis.compute_expected_number_of_visits(perfect, environment=plain)
        return [reliability.get_value(size + 2), visits.get_value(0)]

    return timed


CASES = [
    Case(
        f"Reliability and visits, {shape}, 1e{power} states",
        partial(ours, shape, 10**power),
        partial(storm, shape, 10**power),
        "Storm",
        target=2 if power == 4 else 3,
        tolerance=1e-4,
        repeats=2 if power == 6 else 5,
        slow=power == 6,
    )
    for shape in ("ring", "random")
    for power in (4, 5, 6)
] + [
    Case(
        f"Reliability and visits, {shape}, growth to 1e{power} states",
        partial(ours, shape, 10**power),
        partial(ours, shape, 10 ** (power - 1)),
        "ourselves at a tenth",
        target=1 / 12,
        tolerance=None,
        slow=power == 6,
    )
    for shape in ("ring", "random")
    for power in (5, 6)
]
