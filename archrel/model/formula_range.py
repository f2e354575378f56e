"""Evaluates a formula whose terms overflow or underflow, although its value does not.

In extended-range arithmetic, a number is held as mantissa * exp(exponent). The argument of `exp` goes into
the exponent unchanged, and coefficients stay in the mantissa, so that 1e-3 * exp(t) / (100 + exp(t)) is 1e-3
to the last digit even at t = 1e60.
"""

from __future__ import annotations

from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from archrel.arrays import Bools, Floats
from archrel.expressions import BoundExpression
from archrel.expressions.bound import operate
from archrel.model.formula_shape import interpret

_RANGE = 1e150  # the limit on a mantissa and its inverse, so that the product of two is still a float


class _Extended(NamedTuple):
    """The number mantissa * exp(exponent), or an array of such numbers."""

    mantissa: Any
    exponent: Any


def evaluate(bound: BoundExpression, t: Floats) -> tuple[Floats, Bools]:
    """Evaluate the formula in ordinary floats, and mark the times where a term overflowed or underflowed."""
    out_of_range = np.zeros(t.shape, dtype=bool)

    def apply(operator: str, arguments: list[Any]) -> Any:
        value = operate(operator, arguments)
        if operator in ("exp", "^", "*", "/"):
            np.logical_or(out_of_range, np.isinf(value), out=out_of_range)
        if operator in ("exp", "^"):
            np.logical_or(out_of_range, (np.abs(value) < 1e-300) & (arguments[0] != 0), out=out_of_range)
        return value

    values = interpret(bound, lambda step: t if isinstance(step, str) else step, apply)
    return np.array(np.broadcast_to(values, t.shape), dtype=float), out_of_range


def in_extended_range(bound: BoundExpression, t: Floats) -> Floats:
    """Evaluate the formula in extended range, and convert only the result to ordinary floats."""

    def apply(operator: str, terms: list[_Extended]) -> _Extended:
        return _unary(operator, terms[0]) if len(terms) == 1 else reduce(partial(_binary, operator), terms)

    with np.errstate(all="ignore"):
        result = interpret(bound, lambda step: _normalized(t if isinstance(step, str) else step, 0.0), apply)
        return np.asarray(_float(result))


def _normalized(mantissa: Any, exponent: Any) -> _Extended:
    """Build an extended number. A mantissa beyond `_RANGE` has its size moved into the exponent."""
    size = np.abs(np.asarray(mantissa, dtype=float))
    far = ((size > _RANGE) | (size < 1 / _RANGE)) & (size > 0) & np.isfinite(size)
    return _Extended(
        np.where(far, np.copysign(1.0, mantissa), mantissa), np.where(far, exponent + np.log(size), exponent)
    )


def _float(x: _Extended) -> Any:
    half = np.exp(x.exponent / 2)
    return np.where(x.mantissa == 0, 0.0, x.mantissa * half * half)


def _unary(operator: str, x: _Extended) -> _Extended:
    if operator in ("neg", "abs", "min", "max"):
        return _Extended(
            operate(operator, [x.mantissa]) if operator in ("neg", "abs") else x.mantissa, x.exponent
        )
    if operator == "exp":
        return _Extended(np.float64(1), _float(x))
    if operator == "log":
        return _normalized(np.log(x.mantissa) + x.exponent, 0.0)
    if operator == "sqrt":
        return _Extended(np.sqrt(x.mantissa), x.exponent / 2)
    value = _float(x)
    kept = np.isinf(value) & (operator != "not")  # so large a number is already an integer
    return _normalized(
        np.where(kept, x.mantissa, operate(operator, [value])), np.where(kept, x.exponent, 0.0)
    )


def _binary(operator: str, a: _Extended, b: _Extended) -> _Extended:
    if operator in ("*", "/"):
        exponent = a.exponent + b.exponent if operator == "*" else a.exponent - b.exponent
        return _normalized(operate(operator, [a.mantissa, b.mantissa]), exponent)
    if operator == "^":
        power = _float(b)
        plain, size = np.power(a.mantissa, power), np.abs(a.mantissa)
        fits = (size == 0) | ((np.abs(plain) < _RANGE) & (np.abs(plain) > 1 / _RANGE))
        exponent = power * np.where(fits, a.exponent, a.exponent + np.log(size))
        return _Extended(np.where(fits, plain, np.power(np.sign(a.mantissa), power)), exponent)
    if operator in ("and", "or"):
        return _normalized(operate(operator, [a.mantissa, b.mantissa]), 0.0)
    exponents = [np.where(x.mantissa == 0, -np.inf, x.exponent) for x in (a, b)]
    common = np.nan_to_num(np.maximum(*exponents), nan=np.nan, neginf=0.0, posinf=np.inf)
    aligned = [
        x.mantissa * np.where(exponent_of_x == common, 1, np.exp(exponent_of_x - common))
        for x, exponent_of_x in zip((a, b), exponents, strict=True)
    ]
    value = operate(operator, aligned)
    if operator in ("min", "max"):
        first = value == aligned[0]
        return _Extended(np.where(first, a.mantissa, b.mantissa), np.where(first, a.exponent, b.exponent))
    return _normalized(value, common if operator in ("+", "-") else 0.0)
