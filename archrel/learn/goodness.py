"""Goodness of fit: compares a learned model's reliability with that of the runs it was learned from."""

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

# A gap between the two is not reported if it is below this share of the observed unreliability, or of the
# reliability if that is smaller. So small a gap changes no decision.
_NOTABLE = 0.02


def model_reliability(model: Architecture) -> tuple[float, float]:
    """The reliability of one run if the failures of calls with unknown handling are fatal, and if handled."""
    reliability = Solver(model).both_reliabilities().reliability
    return float(reliability[0]), float(reliability[-1])


def observed_reliability(runs: Runs) -> float:
    """The share of the runs that succeeded, with sampled runs weighted."""
    counts = runs.effective
    return float(counts[runs.outcomes == SUCCEEDED].sum() / counts.sum())


def chain_fit_notices(model: Architecture, runs: Runs) -> list[str]:
    """Return notices about the ways in which a learned Markov chain misdescribes its runs.

    The chain gives each module one failure probability, so it is wrong where failures depend on the path that
    led to the module. It also has no way to express an error that a run survives.
    """
    notices = []
    if runs.failed:
        observed, predicted = observed_reliability(runs), model_reliability(model)[0]
        uneven = _most_uneven_module(runs) if _is_notable(observed, predicted) else None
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


def call_fit_notices(model: Architecture, seen: Observed) -> list[str]:
    """Return a notice if a learned model of calls does not reproduce the observed share of failed runs."""
    observed, predicted = seen.reliability, model_reliability(model)[0]
    if not _is_beyond_noise(observed, predicted, sum(seen.roots.values())):
        return []
    return [
        f"{_gap(observed, predicted)}. Either failures came together, as in an outage, or the model misdescribes how "
        f"they are handled. In the first case, give each module's usual failure probability with {argument('fail')}."
    ]


def _gap(observed: float, predicted: float) -> str:
    """The opening words of a notice that the observed and the predicted reliability differ."""
    return (
        f"The observed share of failed runs is {100 * (1 - observed):.3g}%, but the model gives "
        f"{100 * (1 - predicted):.3g}%, which noise cannot explain"
    )


def _is_notable(observed: float, predicted: float) -> bool:
    return abs(observed - predicted) > _NOTABLE * min(observed, 1 - observed) + 1e-9


def _is_beyond_noise(observed: float, predicted: float, runs: float) -> bool:
    """Whether the gap is large enough to matter, and too large for the sampling error of so many runs."""
    middle = (observed + predicted) / 2
    noise = math.sqrt(CHI_SQUARED * middle * (1 - middle) / runs)
    return _is_notable(observed, predicted) and abs(observed - predicted) > noise


def _most_uneven_module(runs: Runs) -> str | None:
    """The module whose failure probability depends most clearly on the module before it, if any does.

    Each module gets a G-test, at a level of 1% over all modules (Bonferroni's correction). The model and the
    observed reliability come from the same runs, so a gap between them can be real although it is well within
    binomial sampling error. This test finds the cause of such gaps.
    """
    from scipy.special import chdtrc, xlogy

    size, counts = len(runs.modules), runs.effective
    previous = np.roll(runs.codes, 1)
    previous[runs.ends + 1 - runs.lengths] = size  # the first visit of a run comes after START
    pairs, pair = groups(pair_keys(runs.codes, previous, size + 1), size * (size + 1))
    visits = np.bincount(pair, runs.visit_weights(counts))
    failures = np.bincount(pair[runs.ends], counts * (runs.outcomes == FAILED_VISIT), len(pairs))
    module = pairs // (size + 1)

    def log_likelihood(failed: np.ndarray, trials: np.ndarray) -> np.ndarray:
        passed = np.maximum(trials - failed, 0)
        return np.asarray(xlogy(failed, failed) + xlogy(passed, passed) - xlogy(trials, trials))

    apart = np.bincount(module, log_likelihood(failures, visits), size)
    together = log_likelihood(np.bincount(module, failures, size), np.bincount(module, visits, size))
    degrees_of_freedom = np.maximum(np.bincount(module, minlength=size) - 1, 1)
    p_value = chdtrc(degrees_of_freedom, np.maximum(2 * (apart - together), 0))
    return runs.modules[int(np.argmin(p_value))] if p_value.min() * size < 0.01 else None
