"""The exact odds of failure for given draws of the inputs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from archrel.analysis.interval.calls import DRAW_WORK, CallEvidence
from archrel.analysis.interval.evidence import Evidence, Values
from archrel.arrays import Floats
from archrel.model.architecture import Architecture
from archrel.solve.outcome import Reliabilities
from archrel.solve.solver import Solver
from archrel.solve.usage import entry_points


def log_odds(reliability: Floats | float, unreliability: Floats | float) -> Floats:
    """Of failure. One number that keeps the digits of whichever side is small."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(unreliability) - np.log(reliability))


def solves_together(evidence: Evidence, *, in_service: bool = False) -> bool:
    """Whether the calls of many draws are solved as one array. For one run, the chain's moves must stay fixed."""
    if (
        evidence.model.is_plain_chain
    ):  # there are no calls, and one solve of the chain for each draw is quicker
        return False
    if in_service:
        return not (evidence.fitted or evidence.model.laws.varying)
    only_start = (evidence.rows == evidence.steps.row[-1]).all()
    return bool(only_start and not (evidence.fitted and evidence.model.times))


def of_one_run(evidence: Evidence, draws: Sequence[Values]) -> Floats:
    if solves_together(evidence):
        return _as_what_ifs(evidence, draws)
    found, solver = [], evidence.calls.solver
    estimate = cache(lambda: solver.reliabilities([{}, solver.if_handled]))
    for values in draws:
        solved = Solver(evidence.model_with(values), work=DRAW_WORK / 2).reliability()
        odds = log_odds(solved.reliability, solved.unreliability)
        found.append(
            odds if solved.bounds is None else _corrected(evidence.calls, odds, estimate(), [values])
        )
    return np.concatenate(found)


def in_service(evidence: Evidence, draws: Sequence[Values], times: Floats) -> Floats:
    """A row for each draw, and a column for each time."""
    from archrel.solve.service.continuous import reliability_at

    together = solves_together(evidence, in_service=True)
    models: Iterator[Architecture] = (evidence.model_with(values, of_calls=not together) for values in draws)
    if together:
        models = evidence.calls.solver.flattened_draws(models, [*map(evidence.what_if, draws)])
    return np.array([log_odds(*reliability_at(model, times)) for model in models])


def _as_what_ifs(evidence: Evidence, draws: Sequence[Values]) -> Floats:
    solver, entries = evidence.calls.solver, entry_points(evidence.model, pooled=False)[0]
    what_ifs = [evidence.what_if(values) | evidence.fitted_what_if(values) for values in draws]
    solved = solver.reliabilities([*what_ifs, {}, solver.if_handled])
    success, failure = solved.reliability[:-2], solved.unreliability[:-2]
    if len(evidence.counted):  # of `start`: the entry points mix in other shares
        shares = np.zeros((len(evidence.model.modules) + 1, len(draws)))
        shares[evidence.steps.target[evidence.counted]] = np.transpose([values.counts for values in draws])
        shares /= shares.sum(axis=0)
        success = (shares[entries] * solved.entry_reliability[:, :-2]).sum(axis=0) + shares[-1]
        failure = (shares[entries] * solved.entry_unreliability[:, :-2]).sum(axis=0)
    odds = log_odds(success, failure)
    return odds if solved.bounds is None else _corrected(evidence.calls, odds, solved, draws)


def _corrected(calls: CallEvidence, odds: Floats, estimate: Reliabilities, draws: Sequence[Values]) -> Floats:
    """Sampled outage states put every draw off by much the same, so the estimate serves as a control variate.

    `estimate` ends with its two figures on the draws' states. The correction is to -log R, which parts in
    series add to.
    """
    own, reference = (
        np.logaddexp(0, log_odds(solved.reliability[-2:], solved.unreliability[-2:]))
        for solved in (estimate, calls.reference)
    )
    with np.errstate(invalid="ignore"):
        offsets = np.nan_to_num(reference - own, posinf=0.0, neginf=0.0)
    hazard = np.maximum(np.logaddexp(0, odds) + offsets[[int(values.handled) for values in draws]], 0.0)
    return log_odds(np.exp(-hazard), -np.expm1(-hazard))
