"""What the inner terms of a formula in t tell that its values alone do not."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from archrel.arrays import Bools, Floats
from archrel.expressions import Bound
from archrel.expressions.bound import operate

Value = TypeVar("Value")
_CANCELLING = ("+", "-", "log")


def _run(
    bound: Bound, leaf: Callable[[float | str], Value], apply: Callable[[str, list[Value]], Value]
) -> Value:
    stack: list[Value] = []
    with np.errstate(all="ignore"):
        for step in bound.program:
            if isinstance(step, tuple):
                operator, arity = step
                stack[-arity:] = [apply(operator, stack[-arity:])]
            else:
                stack.append(leaf(step))
    return stack[0]


def turns(bound: Bound, t: Floats) -> Bools:
    """The rows of `t` along which a sum changes sign, a comparison flips or a rounded value steps.

    A peak or a window, however narrow, is built round such a point, as exp(-(t - 900) ** 2) is.
    """
    found = np.zeros(len(t), dtype=bool)

    def watch(operator: str, arguments: list[Any]) -> Any:
        value = operate(operator, arguments)
        if operator in _CANCELLING:
            watched = [value > 0]
        elif operator in ("min", "max"):
            watched = [value == argument for argument in arguments]
        else:
            watched = [value] if operator in ("floor", "ceil") or value.dtype == bool else []
        for sides in filter(np.ndim, watched):
            found[(sides != sides[:, :1]).any(axis=1)] = True
        return value

    _run(bound, lambda step: t if isinstance(step, str) else step, watch)
    return found


def cancels_at_zero(bound: Bound) -> bool:
    """Whether the formula loses its digits as t nears 0, as 1 - exp(-t) and log(1 + t) do."""
    found = []

    def watch(operator: str, arguments: list[Any]) -> Any:
        value = operate(operator, arguments)
        found.append(operator in _CANCELLING and abs(value) < 1e-3 * abs(float(arguments[0])))
        return value

    _run(bound, lambda step: 0.0 if isinstance(step, str) else step, watch)
    return any(found)


class _Term(NamedTuple):
    value: Any
    origin: Any  # the value at t = 0
    change: Any  # since t = 0; it keeps its digits while it is small


def without_cancellation(bound: Bound, t: Floats) -> Floats:
    """The formula's values, with each term near t = 0 taken as its value there plus its change."""

    def leaf(step: float | str) -> _Term:
        return _Term(t, 0.0, t) if isinstance(step, str) else _Term(step, step, 0.0)

    return np.asarray(_run(bound, leaf, _combine).value, dtype=float)


def _combine(operator: str, terms: list[_Term]) -> _Term:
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
    return _Term(value, origin, np.where(np.isfinite(change) & (abs(plain) < abs(origin) / 2), change, plain))
