"""Goodness of fit: the reliability of a learned model beside that of the runs which it was learned from."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from archrel.arguments import argument
from archrel.errors import quote
from archrel.learn.calls.significance import CHI_SQUARED
from archrel.model.architecture import Architecture
from archrel.solve.solver import Solver
from archrel.traces.grouping import groups, pair_keys
from archrel.traces.runs import FAILED_VISIT, SUCCEEDED, Runs

if TYPE_CHECKING:
    from archrel.learn.calls.attempts import Observed

_NOTABLE = 0.02  # a gap below this share of the unreliability changes no decision


def model_reliability(model: Architecture) -> tuple[float, float]:
    """The reliability of one run, with unknown handling taken as fatal and as handled."""
    reliability = Solver(model).both_reliabilities().reliability
    return float(reliability[0]), float(reliability[-1])


def observed_reliability(runs: Runs) -> float:
    counts = runs.effective
    return float(counts[runs.outcomes == SUCCEEDED].sum() / counts.sum())


def chain_doubts(model: Architecture, runs: Runs) -> list[str]:
    """The chain gives each module one failure probability, and is off where that depends on the way there."""
    notices = []
    if runs.failed:
        observed, predicted = observed_reliability(runs), model_reliability(model)[0]
        uneven = _fails_unevenly(runs) if _is_notable(observed, predicted) else None
        if uneven or _is_beyond_noise(observed, predicted, float(runs.effective.sum())):
            cause = (
                f"{quote(uneven)} fails more after some modules than others"
                if uneven
                else "some kinds of run fail more"
            )
            notices.append(
                f"{_gap(observed, predicted)}: {cause}, and the model pools them. "
                f"Try {argument('by', 'operation')} or {argument('calls', True)}."
            )
    if count := sum(runs.handled_errors.values()):
        notices.append(
            f"Errors that their run survived: {count:,}. This model has no retries or fallbacks, so a what-if on it "
            f"takes every error as fatal. To learn them from spans, add {argument('calls', True)}."
        )
    return notices


def call_doubts(model: Architecture, seen: Observed) -> list[str]:
    observed, predicted = seen.reliability, model_reliability(model)[0]
    if not _is_beyond_noise(observed, predicted, sum(seen.roots.values())):
        return []
    return [
        f"{_gap(observed, predicted)}. Either failures came together, as in an outage, or the model misdescribes how "
        f"they are handled. In the first case, give each module's usual failure probability with {argument('fail')}."
    ]


def _gap(observed: float, predicted: float) -> str:
    return (
        f"The observed share of failed runs is {100 * (1 - observed):.3g}%, but the model gives "
        f"{100 * (1 - predicted):.3g}%, which noise cannot explain"
    )


def _is_notable(observed: float, predicted: float) -> bool:
    return abs(observed - predicted) > _NOTABLE * min(observed, 1 - observed) + 1e-9


def _is_beyond_noise(observed: float, predicted: float, runs: float) -> bool:
    middle = (observed + predicted) / 2
    noise = math.sqrt(CHI_SQUARED * middle * (1 - middle) / runs)
    return _is_notable(observed, predicted) and abs(observed - predicted) > noise


def _fails_unevenly(runs: Runs) -> str | None:
    """The module whose failures depend most clearly on the module before it, by a G-test at 1% overall.

    The model and the observed share come from the same runs, so this finds gaps well inside binomial noise.
    """
    from scipy.special import chdtrc, xlogy

    size, counts = len(runs.modules), runs.effective
    before = np.roll(runs.codes, 1)
    before[runs.ends + 1 - runs.lengths] = size
    pairs, pair = groups(pair_keys(runs.codes, before, size + 1), size * (size + 1))
    visits = np.bincount(pair, runs.visit_weights(counts))
    failures = np.bincount(pair[runs.ends], counts * (runs.outcomes == FAILED_VISIT), len(pairs))
    module = pairs // (size + 1)

    def likelihood(failed: np.ndarray, made: np.ndarray) -> np.ndarray:
        passed = np.maximum(made - failed, 0)
        return np.asarray(xlogy(failed, failed) + xlogy(passed, passed) - xlogy(made, made))

    apart = np.bincount(module, likelihood(failures, visits), size)
    together = likelihood(np.bincount(module, failures, size), np.bincount(module, visits, size))
    freedom = np.maximum(np.bincount(module, minlength=size) - 1, 1)
    chance = chdtrc(freedom, np.maximum(2 * (apart - together), 0))
    return runs.modules[int(np.argmin(chance))] if chance.min() * size < 0.01 else None
