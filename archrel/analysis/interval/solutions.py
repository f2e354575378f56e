"""Solve the model for given draws of its uncertain inputs. Results are the log odds of failure."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from archrel.analysis.interval.calls import DRAW_WORK, RetryAndHandlingEvidence
from archrel.analysis.interval.evidence import InputValues, ModelEvidence
from archrel.arrays import Floats
from archrel.model.architecture import Architecture
from archrel.solve.outcome import Reliabilities
from archrel.solve.solver import Solver
from archrel.solve.usage import entry_points


def log_odds(reliability: Floats | float, unreliability: Floats | float) -> Floats:
    """Return log(unreliability / reliability), which stays accurate whichever of the two is small."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(unreliability) - np.log(reliability))


def solves_together(evidence: ModelEvidence, *, in_service: bool = False) -> bool:
    """Whether the calls of many draws can be solved as one array, with each draw as a what-if.

    A what-if changes only probabilities of failing. So for one run, the only transitions that may vary are
    those from START, and a fitted law needs a visit time that does not depend on the history. In service, no
    law may be fitted or vary in time.
    """
    if evidence.model.is_plain_chain:
        # There are no calls, and it is quicker to solve the chain once for each draw.
        return False
    if in_service:
        return not (evidence.fitted or evidence.model.laws.varying)
    only_start = (evidence.rows == evidence.transitions.row[-1]).all()
    return bool(only_start and not (evidence.fitted and evidence.model.times))


def of_one_run(evidence: ModelEvidence, draws: Sequence[InputValues]) -> Floats:
    """Return the log odds that one run fails, for each draw."""
    if solves_together(evidence):
        return _as_what_ifs(evidence, draws)
    results, solver = [], evidence.calls.solver
    estimate = cache(lambda: solver.reliabilities([{}, solver.if_handled]))
    for values in draws:
        solved = Solver(evidence.model_with(values), work=DRAW_WORK / 2).reliability()
        odds = log_odds(solved.reliability, solved.unreliability)
        results.append(
            odds if solved.bounds is None else _corrected(evidence.calls, odds, estimate(), [values])
        )
    return np.concatenate(results)


def in_service(evidence: ModelEvidence, draws: Sequence[InputValues], times: Floats) -> Floats:
    """Return the log odds of a failure in service, with a row for each draw and a column for each time."""
    from archrel.solve.service.continuous import reliability_at

    together = solves_together(evidence, in_service=True)
    models: Iterator[Architecture] = (
        evidence.model_with(values, with_call_inputs=not together) for values in draws
    )
    if together:
        models = evidence.calls.solver.flattened_draws(models, [*map(evidence.what_if, draws)])
    return np.array([log_odds(*reliability_at(model, times)) for model in models])


def _as_what_ifs(evidence: ModelEvidence, draws: Sequence[InputValues]) -> Floats:
    """Return the log odds that one run fails for each draw, from a single call of the solver."""
    solver, entries = evidence.calls.solver, entry_points(evidence.model, pooled=False)[0]
    what_ifs = [evidence.what_if(values) | evidence.fitted_what_if(values) for values in draws]
    solved = solver.reliabilities([*what_ifs, {}, solver.if_handled])
    success, failure = solved.reliability[:-2], solved.unreliability[:-2]
    if len(evidence.counted):
        # The counts of START vary, so each draw weights the entry points by its own shares.
        shares = np.zeros((len(evidence.model.modules) + 1, len(draws)))
        shares[evidence.transitions.target[evidence.counted]] = np.transpose(
            [values.counts for values in draws]
        )
        shares /= shares.sum(axis=0)
        success = (shares[entries] * solved.entry_reliability[:, :-2]).sum(axis=0) + shares[-1]
        failure = (shares[entries] * solved.entry_unreliability[:, :-2]).sum(axis=0)
    odds = log_odds(success, failure)
    return odds if solved.bounds is None else _corrected(evidence.calls, odds, solved, draws)


def _corrected(
    calls: RetryAndHandlingEvidence, odds: Floats, estimate: Reliabilities, draws: Sequence[InputValues]
) -> Floats:
    """Return the draws' log odds, corrected for the error that comes from sampling the outage states.

    That error is much the same in every draw, so the point estimate serves as a control variate. The last two
    entries of `estimate` are the point estimate on the outage states that the draws used: as it is, and with
    unknown handling taken as handled. Their difference from `calls.reference` is added to -log R, the scale
    on which the effects of parts in series add up.
    """
    sampled, reference = (
        np.logaddexp(0, log_odds(solved.reliability[-2:], solved.unreliability[-2:]))
        for solved in (estimate, calls.reference)
    )
    with np.errstate(invalid="ignore"):
        offsets = np.nan_to_num(reference - sampled, posinf=0.0, neginf=0.0)
    hazard = np.maximum(np.logaddexp(0, odds) + offsets[[int(values.handled) for values in draws]], 0.0)
    return log_odds(np.exp(-hazard), -np.expm1(-hazard))
