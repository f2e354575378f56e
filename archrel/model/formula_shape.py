"""Inspects the inner terms of a formula in t, to find its breakpoints and to avoid cancellation near 0.

A formula turns where a comparison flips, a rounded value steps, a sum or a logarithm changes sign, or `abs`,
`min` or `max` switches branch. Jumps, kinks and narrow peaks lie at such times, and sampling the formula's
values alone could miss them. A `BoundExpression` is a compiled formula, as a program in postfix order.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from archrel.arrays import Bools, Floats
from archrel.errors import AccuracyError
from archrel.expressions import BoundExpression
from archrel.expressions.bound import operate

Value = TypeVar("Value")
_CANCELLING = ("+", "-", "log")  # the operators whose result can pass through 0 and lose its digits

SLIVER = 2e-14  # the relative uncertainty in the time of a jump, which rounding in the formula blurs
MAX_BREAKPOINTS = 300_000  # the most breakpoints in one search, which then takes seconds

_SECTIONS = np.linspace(0, 1, 17)  # each round of the search cuts an interval into 16 parts


def interpret(
    bound: BoundExpression, leaf: Callable[[float | str], Value], apply: Callable[[str, list[Value]], Value]
) -> Value:
    """Run the formula on values of any type.

    `leaf` makes a value from a number or a variable's name, and `apply` applies an operator to values.
    """
    stack: list[Value] = []
    with np.errstate(all="ignore"):
        for step in bound.program:
            if isinstance(step, tuple):
                operator, arity = step
                stack[-arity:] = [apply(operator, stack[-arity:])]
            else:
                stack.append(leaf(step))
    return stack[0]


def turns(bound: BoundExpression, t: Floats) -> Bools:
    """Mark the rows of the times `t` within which the formula turns.

    A peak or a window, however narrow, is built around a turn, as exp(-(t - 900) ** 2) is around 900.
    """
    turning = np.zeros(len(t), dtype=bool)

    def watch(operator: str, arguments: list[Any]) -> Any:
        value = operate(operator, arguments)
        if np.ndim(branch := _branch(operator, arguments, value)):
            turning[(branch != branch[:, :1]).any(axis=1)] = True
        return value

    interpret(bound, lambda step: t if isinstance(step, str) else step, watch)
    return turning


def _branch(operator: str, arguments: list[Any], value: Any) -> Any:
    """A value that changes exactly where the operator turns, or None if the operator never turns."""
    if operator in _CANCELLING:
        return value > 0
    if operator == "abs":
        return np.asarray(arguments[0]) > 0
    if operator in ("min", "max"):
        return sum((value == argument) * 2.0**-index for index, argument in enumerate(arguments))
    return value if operator in ("floor", "ceil") or value.dtype == bool else None


def breakpoints(bound: BoundExpression, start: float, end: float) -> Floats:
    """The times between `start` and `end` at which the formula turns, found by repeated subdivision.

    Inner terms are searched first. Between their turns an outer term is usually monotone, so that none of its
    own turns is missed.
    """
    times, first, last = np.zeros(0), max(start * (1 + SLIVER), end * 1e-30), end * (1 - SLIVER)
    for operator, operands in turning_terms(bound) if first < last else ():

        def branch(t: Floats, operator: str = operator, operands: list[BoundExpression] = operands) -> Any:
            arguments = [operand({"t": t}) for operand in operands]
            with np.errstate(all="ignore"):
                return np.nan_to_num(_branch(operator, arguments, operate(operator, arguments)))

        lows, highs = np.append(first, times * (1 + SLIVER)), np.append(times * (1 - SLIVER), last)
        lows, highs = lows[lows < highs], highs[lows < highs]
        while len(lows):
            grid = lows[:, None] + (highs - lows)[:, None] * _SECTIONS
            sides = branch(grid)
            changes = sides[:, 1:] != sides[:, :-1]
            lows, highs = grid[:, :-1][changes], grid[:, 1:][changes]
            if len(times) + len(lows) > MAX_BREAKPOINTS:
                raise AccuracyError(f"the intensities change too often to follow up to time {end:g}")
            located = highs - lows <= 1e-15 * highs
            times, lows, highs = np.append(times, highs[located]), lows[~located], highs[~located]
        times = np.sort(times)
        times = times[np.diff(times, prepend=0) > SLIVER * times]
    return times


def turning_terms(bound: BoundExpression) -> list[tuple[str, list[BoundExpression]]]:
    """List each operator that depends on t and can turn, with its operands, inner ones first."""
    terms: list[tuple[str, list[BoundExpression]]] = []

    def apply(operator: str, operands: list[BoundExpression]) -> BoundExpression:
        term = BoundExpression(
            (*(step for operand in operands for step in operand.program), (operator, len(operands)))
        )
        probes = [np.ones(1)] * len(operands)
        turning = _branch(operator, probes, operate(operator, probes)) is not None
        if turning and term.variables and (operator, operands) not in terms:
            terms.append((operator, operands))
        return term

    interpret(bound, lambda step: BoundExpression((step,)), apply)
    return terms


def cancels_at_zero(bound: BoundExpression) -> bool:
    """Whether the formula loses its digits as t nears 0, as 1 - exp(-t) and log(1 + t) do."""
    cancels = []

    def watch(operator: str, arguments: list[Any]) -> Any:
        value = operate(operator, arguments)
        cancels.append(operator in _CANCELLING and abs(value) < 1e-3 * abs(float(arguments[0])))
        return value

    interpret(bound, lambda step: 0.0 if isinstance(step, str) else step, watch)
    return any(cancels)


class _Expansion(NamedTuple):
    """A term's value, and the same value split into that at t = 0 and the change since."""

    value: Any
    origin: Any  # the value at t = 0
    change: Any  # the change since t = 0, computed so that it keeps its digits while it is small


def without_cancellation(bound: BoundExpression, t: Floats) -> Floats:
    """Evaluate the formula, computing each term near t = 0 as its value at 0 plus its change."""

    def leaf(step: float | str) -> _Expansion:
        return _Expansion(t, 0.0, t) if isinstance(step, str) else _Expansion(step, step, 0.0)

    return np.asarray(interpret(bound, leaf, _combine).value, dtype=float)


def _combine(operator: str, terms: list[_Expansion]) -> _Expansion:
    """Apply an operator to expansions, finding the change without subtraction where a rule allows it."""
    value = np.asarray(operate(operator, [term.value for term in terms]), dtype=float)
    origin = np.float64(operate(operator, [term.origin for term in terms]))
    first, last = terms[0], terms[-1]
    change = value - origin
    if operator in ("+", "-", "neg"):
        change = operate(operator, [term.change for term in terms])
    elif operator == "*" and len(terms) == 2:
        change = first.origin * last.change + first.change * last.value
    elif operator == "/" and len(terms) == 2:
        change = (first.change - origin * last.change) / last.value
    elif operator == "exp":
        change = origin * np.expm1(first.change)
    elif operator in ("log", "sqrt", "^") and first.origin > 0:
        change = np.log1p(first.change / first.origin)
        if operator == "sqrt":
            change = origin * np.expm1(change / 2)
        elif operator == "^":
            change = origin * np.expm1(last.value * change + last.change * np.log(first.origin))
    if operator in _CANCELLING:
        near = np.abs(first.change) + np.abs(last.change) < abs(first.origin) / 100
        value = np.where(near & np.isfinite(change), origin + change, value)
    plain = value - origin
    return _Expansion(
        value, origin, np.where(np.isfinite(change) & (abs(plain) < abs(origin) / 2), change, plain)
    )
