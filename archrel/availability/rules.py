"""An expression of a system's variables, evaluated over many states at once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from archrel.arrays import Floats
from archrel.expressions import Bound
from archrel.expressions.bound import operate
from archrel.expressions.syntax import COMPARISONS

LOGIC = ("and", "or", "not")
KEEP_WHOLE = ("+", "-", "*", "neg", "abs", "min", "max")
MAKE_WHOLE = ("floor", "ceil", *COMPARISONS, *LOGIC)
_ROUNDING = 2e-15  # relative: what a few floating-point operations can add up to


@dataclass(frozen=True)
class Rule:
    """`text` as the user wrote it on `line`, and `bound` with its parameters and units worked out."""

    text: str
    bound: Bound
    line: int | None = None

    def __call__(self, variables: Mapping[str, Floats], size: int) -> Floats:
        """The value in each of `size` states: true is 1, false is 0 and undefined is NaN.

        Unlike plain floating point, `0.1 * 3 <= 0.3` holds, and a test of 0/0 is undefined, not false.
        """
        stack: list[Any] = []
        whole: list[bool] = []  # whole numbers are exact and defined, and need no such care
        with np.errstate(all="ignore"):
            for step in self.bound.program:
                if isinstance(step, tuple):
                    operator, arity = step
                    exact = all(whole[-arity:])
                    stack[-arity:] = [(operate if exact else _with_care)(operator, stack[-arity:])]
                    whole[-arity:] = [exact and (operator in KEEP_WHOLE or operator in MAKE_WHOLE)]
                else:
                    stack.append(variables[step] if isinstance(step, str) else step)
                    whole.append(isinstance(step, str) or step.is_integer())
        values = np.asarray(stack[0], dtype=np.float64)
        return values if values.ndim else np.full(size, values)


def _with_care(operator: str, arguments: list[Any]) -> Any:
    first, last = arguments[0], arguments[-1]
    if operator in ("floor", "ceil"):
        return operate(operator, [_snapped(first, np.rint(first, dtype=float))])
    if operator in ("+", "-"):
        return operate(operator, [_snapped(first, last if operator == "-" else operate("neg", [last])), last])
    if operator not in MAKE_WHOLE:
        return operate(operator, arguments)
    undefined = np.isnan(first) | np.isnan(last)
    if operator in COMPARISONS:
        arguments = [_snapped(first, last), last]
    elif operator == "and":  # one side can settle it, which is how `x > 0 and y / x < 2` is meant
        undefined &= (first != 0) & (last != 0)
    elif operator == "or":
        undefined &= ~(np.abs(first) > 0) & ~(np.abs(last) > 0)
    return np.where(undefined, np.nan, operate(operator, arguments))


def _snapped(value: Any, target: Any) -> Any:
    """`target` where `value` differs from it by rounding alone."""
    gap = np.abs(np.subtract(value, target, dtype=float))
    return np.where(gap < _ROUNDING * np.abs(target, dtype=float), target, value)
