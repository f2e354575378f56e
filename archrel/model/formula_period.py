"""Finds the period of a formula in t, by abstract interpretation.

Each term is described by its trend: from some onset on, it is slope * t plus a periodic part with known
bounds. `floor` and `ceil` turn a slope into a period, as in t - 24 * floor(t / 24). A comparison of terms
that drift apart becomes constant. Slopes and periods are fractions, so that they cancel exactly. A term that
fits no rule has no trend, and then neither has the formula.

A formula turns where a comparison flips, a rounded value steps, a sum changes sign, or `abs`, `min` or `max`
switches branch.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial, reduce

from archrel.expressions import BoundExpression
from archrel.expressions.bound import operate
from archrel.markov.periodicity import Periodicity, combined, common_period
from archrel.model.formula_shape import breakpoints, interpret, turning_terms

_FADED = -70.0  # an exponential counts as 0 below this exponent, since 4e-31 is negligible beside any rate
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# The edges of the intervals of time that are searched for turns that do not repeat.
_SEARCHED = (0.0, 1e3, 1e6, 1e9, 1e12, 1e15, 1e18)
_LONGEST = 1e100  # an onset or a period must be shorter than this to be used


@dataclass(frozen=True)
class _Trend:
    """From `onset` on, a term equals `slope` * t plus a part that repeats with `period`."""

    low: float  # `low` and `high` bound the periodic part
    high: float
    slope: Fraction = Fraction(0)
    period: Fraction = Fraction(0)
    onset: float = 0.0
    faded: bool = False  # whether a decaying exponential in it is taken as 0

    @property
    def constant(self) -> bool:
        return not self.slope and self.low == self.high


def periodicity(bound: BoundExpression) -> Periodicity | None:
    """How the formula repeats, or None if it cannot be shown to become periodic or constant."""
    term = _describe(bound)
    if term is None or term.slope or not (term.onset < _LONGEST and term.period < _LONGEST):
        return None
    if term.constant:
        return Periodicity(term.onset, vanishes=term.low == 0)
    return Periodicity(term.onset, term.period)


def pattern(bound: BoundExpression) -> Periodicity | None:
    """How the times at which the formula turns repeat, or None if they cannot be shown to."""
    return combined(_turn_pattern(operator, operands) for operator, operands in turning_terms(bound))


def _turn_pattern(operator: str, operands: list[BoundExpression]) -> Periodicity | None:
    """How the turns of one operator repeat. Without `floor` or `ceil`, they end after the last one found."""
    whole = BoundExpression(
        (*(step for operand in operands for step in operand.program), (operator, len(operands)))
    )
    if not {("floor", 1), ("ceil", 1)} & set(whole.program):
        turns = [breakpoints(whole, start, end) for start, end in itertools.pairwise(_SEARCHED)]
        return Periodicity(max(float(times.max(initial=0)) for times in turns))
    term, parts = _describe(whole), [_describe(operand) for operand in operands]
    if term is None or None in parts:
        # A sum has no kink. It counts as turning only because a change of its sign may mark a peak. Its terms
        # are taken here to be positive, as a base rate and a peak are, so that it never changes sign.
        return Periodicity(0.0) if operator == "+" else None
    onset = _sign_onset(term) if term.slope else term.onset
    return Periodicity(onset, term.period) if onset < _LONGEST and term.period < _LONGEST else None


def _describe(bound: BoundExpression) -> _Trend | None:
    """The trend of a formula, or None if no rule gives one."""

    def leaf(step: float | str) -> _Trend | None:
        return _Trend(0, 0, Fraction(1)) if isinstance(step, str) else _Trend(step, step)

    def apply(operator: str, terms: list[_Trend | None]) -> _Trend | None:
        known = [term for term in terms if term is not None]
        if len(known) < len(terms):
            return None
        try:
            return (
                _unary(operator, known[0]) if len(known) == 1 else reduce(partial(_binary, operator), known)
            )
        except (_Aperiodic, ArithmeticError, ValueError):
            return None

    return interpret(bound, leaf, apply)


class _Aperiodic(Exception):
    """Raised where no rule gives the trend of a term."""


def _fraction(number: float) -> Fraction:
    """The simple fraction that a float stands for, such as 1/3600, or else its exact value."""
    if 0 < abs(number) < 1:
        return 1 / _fraction(1 / number)
    simple = Fraction(number).limit_denominator(10**6)
    return simple if math.isclose(simple, number, rel_tol=1e-15) else Fraction(number)


def _scaled(term: _Trend, factor: Fraction) -> _Trend:
    low, high = sorted((term.low * factor, term.high * factor)) if factor else (0.0, 0.0)
    return replace(term, low=low, high=high, slope=term.slope * factor)


def _sign_onset(term: _Trend) -> float:
    """The time from which a term with a slope has the sign of that slope."""
    return max(term.onset, -(term.low if term.slope > 0 else term.high) / term.slope * (1 + 1e-9))


def _unary(operator: str, term: _Trend) -> _Trend:
    if operator == "neg":
        return _scaled(term, Fraction(-1))
    if operator in ("min", "max"):
        return term
    if term.faded:
        raise _Aperiodic
    if term.constant:
        value = float(operate(operator, [term.low]))
        return replace(term, low=value, high=value)
    if operator in ("floor", "ceil"):
        period = common_period([term.period, 1 / abs(term.slope) if term.slope else term.slope])
        return replace(term, low=term.low - 1, high=term.high + 1, period=period)
    if not term.slope:
        low, high = (0.0, max(-term.low, term.high)) if operator == "abs" else (-math.inf, math.inf)
        return replace(term, low=low, high=high)
    if operator == "abs":
        return replace(_scaled(term, Fraction(1 if term.slope > 0 else -1)), onset=_sign_onset(term))
    if operator == "exp" and term.slope < 0:
        onset = max(term.onset, (_FADED - term.high) / term.slope)
        return _Trend(0, 0, onset=onset, faded=True)
    raise _Aperiodic


def _binary(operator: str, a: _Trend, b: _Trend) -> _Trend:
    both = _Trend(
        -math.inf,
        math.inf,
        period=common_period(term.period for term in (a, b) if not term.constant),
        onset=max(a.onset, b.onset),
        faded=a.faded or b.faded,
    )
    if operator in ("+", "-"):
        b = b if operator == "+" else _scaled(b, Fraction(-1))
        return replace(both, low=a.low + b.low, high=a.high + b.high, slope=a.slope + b.slope)
    if operator in ("*", "/"):
        return _product(operator, a, b, both)
    if a.slope != b.slope and operator in (*_COMPARISONS, "min", "max") and not both.faded:
        onset = _sign_onset(_binary("-", a, b))
        if operator in _COMPARISONS:
            outcome = float(operate(operator, [float(a.slope > b.slope), 0.5]))
            return _Trend(outcome, outcome, onset=onset)
        return replace(a if (a.slope > b.slope) == (operator == "max") else b, onset=onset)
    if operator in ("min", "max") and a.slope == b.slope:
        pick = min if operator == "min" else max
        return replace(both, low=pick(a.low, b.low), high=pick(a.high, b.high), slope=a.slope)
    if both.faded or (operator not in _COMPARISONS and (a.slope or b.slope)):
        raise _Aperiodic
    if a.constant and b.constant:
        value = float(operate(operator, [a.low, b.low]))
        return replace(both, low=value, high=value)
    return both if operator == "^" else replace(both, low=0, high=1)


def _product(operator: str, a: _Trend, b: _Trend, both: _Trend) -> _Trend:
    """The trend of a * b or a / b. `both` has their common period and onset, and no bounds."""
    if operator == "/" and b.faded and not b.low * b.high > 0:
        raise _Aperiodic
    if operator == "*" and a.constant:
        a, b = b, a
    if b.constant and not (b.faded and a.slope):
        scaled = _scaled(a, _fraction(b.low) ** (1 if operator == "*" else -1))
        return replace(both, low=scaled.low, high=scaled.high, slope=scaled.slope)
    if a.slope or b.slope:
        raise _Aperiodic
    corners = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
    if operator == "*" and all(map(math.isfinite, corners)):
        return replace(both, low=min(corners), high=max(corners))
    return replace(both, low=0, high=0) if a.constant and a.low == 0 else both
