"""exp(Q t) of a small chain by scaling and squaring a uniformized series, in which no term is negative."""

from __future__ import annotations

import logging
import math

import numpy as np

from archrel.arrays import Floats
from archrel.errors import AccuracyError
from archrel.markov.uniformization import TINY, TransientProblem

_SLOT = 1 / 8  # the most jumps that may be expected in the short span from which squaring starts
_TERMS = 11  # the terms of the series over that span; the remainder is below rounding error

_log = logging.getLogger(__name__)


def squarings_needed(problem: TransientProblem, times: Floats) -> int:
    return max(math.frexp(times.max())[1] - math.frexp(_first_span(problem, times))[1] + 1, 0)


def _first_span(problem: TransientProblem, times: Floats) -> float:
    """The span of time from which squaring starts, which is a power of 2."""
    # Even the earliest time is cut into several spans for each state, so that the truncated series does not
    # lose a path that goes through all the states.
    longest = min(_SLOT / problem.chain.pace, float(times.min()) / (4 * len(problem.chain.exits)))
    return math.ldexp(0.5, math.frexp(max(longest, TINY))[1])


def square(problem: TransientProblem, start: Floats, times: Floats) -> tuple[Floats, Floats]:
    """Return the observed sums and the integrals, by repeatedly squaring the dense exp(Q span).

    The probability of absorption has a column of its own, and rows are rescaled to sum to 1 after each
    squaring. A probability of 1e-20 is then held directly, not as 1 minus the others, and rounding errors add
    up instead of doubling. Each time is reached by applying the powers that match its binary digits.
    """
    span, size = _first_span(problem, times), len(start)
    _log.info("Transient solve on %d states: scaling and squaring", size)
    chain = problem.chain
    jump = (chain.moves.toarray() + np.outer(chain.ends, chain.entry)) / chain.pace
    jump += np.diag(1 - chain.leaving / chain.pace)
    columns = np.column_stack([problem.integrate.toarray(), chain.exits])
    current, stays = _short_series(problem, jump, np.tile(start, (len(times), 1)), np.fmod(times, span))
    integrals = stays @ columns
    step, stays = _short_series(problem, jump, np.eye(size), np.full(size, span))
    step_integrals = stays @ columns
    for _ in range(squarings_needed(problem, times)):
        total = step.sum(axis=1) + step_integrals[:, -1]
        if not np.abs(total - 1).max() < 1e-10:
            raise AccuracyError("the transition probabilities no longer sum to 1")
        step /= total[:, None]
        step_integrals /= total[:, None]
        due = np.fmod(times, 2 * span) >= span
        if due.any():
            integrals[due] += current[due] @ step_integrals
            current[due] = current[due] @ step
        step_integrals += step @ step_integrals
        step = step @ step
        span *= 2
    return np.asarray(current @ problem.observe), integrals[:, :-1]


def _short_series(
    problem: TransientProblem, jump: Floats, rows: Floats, spans: Floats
) -> tuple[Floats, Floats]:
    """Return `rows` @ exp(Q span) and its integral over the span. Each row has a short span of its own."""
    means, counts = problem.chain.pace * spans[:, None], np.arange(1, _TERMS + 1)
    chances = np.exp(-means) * np.cumprod(np.column_stack([np.ones(len(spans)), means / counts]), axis=1)
    # This is the expected time spent after exactly j jumps. It avoids dividing by the pace, which may be next
    # to 0.
    stays = spans[:, None] * np.cumsum((chances[:, :-1] / counts)[:, ::-1], axis=1)[:, ::-1]
    ends, integrals = np.zeros_like(rows), np.zeros_like(rows)
    for count in range(_TERMS):
        ends += chances[:, count, None] * rows
        integrals += stays[:, count, None] * rows
        rows = rows @ jump
    return ends, integrals
