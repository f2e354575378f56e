"""The exact odds of failure for given draws of the inputs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from archrel.analysis.interval.calls import DRAW_WORK, CallEvidence
from archrel.analysis.interval.evidence import Evidence, Values
from archrel.arrays import Floats
from archrel.model.architecture import Architecture
from archrel.solve.averaging.first_run import at_mean_rates
from archrel.solve.outcome import headline
from archrel.solve.service.flattening import flattened
from archrel.solve.what_ifs import Reliabilities, RunSolver


def log_odds(reliability: Floats | float, unreliability: Floats | float) -> Floats:
    """Of failure. One number that keeps the digits of whichever side is small."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(unreliability) - np.log(reliability))


def solves_together(evidence: Evidence, *, in_service: bool = False) -> bool:
    """Whether the calls of many draws are solved as one array. For one run, the chain's moves must stay fixed."""
    if in_service:
        return bool(evidence.calls and not evidence.fitted)
    only_start = (evidence.rows == evidence.steps.row[-1]).all()
    return bool(evidence.calls and only_start and not (evidence.fitted and evidence.model.times))


def of_one_run(evidence: Evidence, draws: Sequence[Values]) -> Floats:
    if not evidence.calls:
        outcomes = (headline(evidence.model_with(values)) for values in draws)
        return np.array([log_odds(outcome.reliability, outcome.unreliability) for outcome in outcomes])
    if solves_together(evidence):
        return _as_what_ifs(evidence, evidence.calls, draws)
    found, solver = [], evidence.calls.solver
    estimate = cache(lambda: solver.solve([{}, solver.if_handled]))
    for values in draws:
        solved = RunSolver(at_mean_rates(evidence.model_with(values))[0], DRAW_WORK / 2).solve()
        odds = log_odds(solved.reliability, solved.unreliability)
        found.append(
            odds if solved.bounds is None else _corrected(evidence.calls, odds, estimate(), [values])
        )
    return np.concatenate(found)


def in_service(evidence: Evidence, draws: Sequence[Values], times: Floats) -> Floats:
    """Draws by times."""
    from archrel.solve.service.continuous import reliability_at

    if evidence.calls and solves_together(evidence, in_service=True) and not evidence.model.laws.varying:
        models = _flattened_together(evidence, evidence.calls, draws)
    else:
        models = (flattened(evidence.model_with(values)).model for values in draws)
    return np.array([log_odds(*reliability_at(model, times)) for model in models])


def _flattened_together(
    evidence: Evidence, calls: CallEvidence, draws: Sequence[Values]
) -> Iterator[Architecture]:
    """What `flattened` gives for each draw, without compiling the calls again. Only chances per visit differ."""
    flat = flattened(evidence.model).model
    forward = calls.forward([evidence.what_if(values, {}) for values in draws], in_service=True)
    success, failure = np.zeros((2, len(flat.modules), len(draws)))
    for module, work in forward.expression.work.items():
        success[module], failure[module] = forward.once(work)
    for draw, values in enumerate(draws):
        model = evidence.model_with(values, of_calls=False)
        visit = model.laws.followed_by(failure[:, draw], success[:, draw])
        laws = flat.laws.with_chances(*visit.chances(np.arange(len(flat.modules)), 0.0))
        chain = replace(model.chain, time=flat.chain.time)
        yield replace(flat, laws=laws, interfaces=model.interfaces, known_chain=chain)


def _as_what_ifs(evidence: Evidence, calls: CallEvidence, draws: Sequence[Values]) -> Floats:
    solver = calls.solver
    solved = solver.solve(
        [*(evidence.what_if(v, evidence.fitted_rates(v)) for v in draws), {}, solver.if_handled]
    )
    success, failure = solved.reliability[:-2], solved.unreliability[:-2]
    if len(evidence.counted):  # of `start`: the entry points mix in other shares
        shares = np.zeros((len(evidence.model.modules) + 1, len(draws)))
        shares[evidence.steps.target[evidence.counted]] = np.transpose([values.counts for values in draws])
        shares /= shares.sum(axis=0)
        success = (shares[solver.entries] * solved.entry_reliability[:, :-2]).sum(axis=0) + shares[-1]
        failure = (shares[solver.entries] * solved.entry_unreliability[:, :-2]).sum(axis=0)
    odds = log_odds(success, failure)
    return odds if solved.bounds is None else _corrected(calls, odds, solved, draws)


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
