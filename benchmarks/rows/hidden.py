"""Ten plain Baum-Welch iterations from one guess: 8 modules, 12 events, transitions learned.

hmmlearn's chains do not end, so it gets one more state, which emits one more event at the end of each run.
The two models then coincide. The answers are the log-likelihood and the transition probabilities.
"""

import logging
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import Case, Timed

MODULES, EVENTS, ITERATIONS = 8, 12, 10


def simulate(events: int, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The emission probabilities, the runs end to end, and their lengths, whose mean is `length`."""
    rng = np.random.default_rng(1)
    moves = rng.dirichlet(np.full(MODULES, 0.5), MODULES).cumsum(axis=1)
    emissions = rng.dirichlet(np.full(EVENTS, 0.3), MODULES)
    lengths = rng.geometric(1 / length, events // length) if length < events else np.array([events])
    first, state, states = set((np.cumsum(lengths) - lengths).tolist()), 0, []
    for place, following in enumerate(
        (rng.random((lengths.sum(), 1, 1)) > moves[:, :-1]).sum(axis=2).tolist()
    ):
        states.append(state := 0 if place in first else following[state])
    return (
        emissions,
        (rng.random((len(states), 1)) > emissions.cumsum(axis=1)[states, :-1]).sum(axis=1),
        lengths,
    )


def ours(events: int, length: int, folder: Path) -> Timed:
    from archrel import from_dict
    from archrel.learn.hidden.baum_welch import Emissions, Problem
    from archrel.learn.hidden.forward_backward import Sequences
    from archrel.learn.hidden.structure import Rows, expand

    emissions, codes, lengths = simulate(events, length)
    names = [f"m{module}" for module in range(MODULES)]
    row = dict.fromkeys([*names, "END"], 1 / (MODULES + 1))
    template = from_dict(
        {"modules": {name: {} for name in names}, "start": "m0", "transitions": dict.fromkeys(names, row)}
    )

    def job() -> list[float]:
        states = expand(template.chain, MODULES, 1, 100)
        data = Sequences(codes, lengths, np.ones(len(lengths)), np.zeros(len(lengths), int), MODULES + 1)
        problem = Problem(
            states, Rows(states, states.histories), Emissions(emissions, np.zeros(MODULES, bool)), data, False
        )
        probabilities = problem.first_guess()
        for _ in range(ITERATIONS):
            probabilities, expected = problem.step(probabilities)
        return [expected.log_likelihood, *probabilities[1:]]

    return job


def hmmlearn(events: int, length: int, folder: Path) -> Timed:
    logging.disable()  # it warns at each iteration that nothing follows the last state
    from hmmlearn.hmm import CategoricalHMM
    from scipy.linalg import block_diag

    emissions, codes, lengths = simulate(events, length)
    closed = np.insert(codes, np.cumsum(lengths), EVENTS)[:, None]

    def job() -> list[float]:
        # "scaling" is the faster of its two implementations.
        model = CategoricalHMM(
            MODULES + 1, n_iter=ITERATIONS, tol=-np.inf, params="t", init_params="", implementation="scaling"
        )
        model.startprob_, model.emissionprob_ = np.eye(MODULES + 1)[0], block_diag(emissions, 1)
        model.transmat_ = np.full((MODULES + 1,) * 2, 1 / (MODULES + 1))
        model.fit(closed, lengths + 1)
        return [model.monitor_.history[-1], *model.transmat_[:-1].ravel()]

    return job


CASES = [
    Case(
        f"Baum-Welch, 1e6 events {shape}",
        partial(ours, 10**6, length),
        partial(hmmlearn, 10**6, length),
        "hmmlearn",
        target,
        1e-8,
        repeats=1,
    )
    for shape, length, target in [
        ("in runs of 20", 20, 5),
        ("in runs of 1,000", 1000, 1),
        ("in one run", 10**6, 1),
    ]
]
