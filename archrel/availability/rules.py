"""An expression of a system's variables, evaluated over many states at once."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from archrel.arrays import Floats
from archrel.expressions import BoundExpression
from archrel.expressions.bound import operate
from archrel.expressions.syntax import COMPARISONS

LOGIC = ("and", "or", "not")
KEEP_WHOLE = ("+", "-", "*", "neg", "abs", "min", "max")
MAKE_WHOLE = ("floor", "ceil", *COMPARISONS, *LOGIC)
ROUNDING = 2e-15  # relative: what a few floating-point operations can add up to

_Step = float | str | tuple[Callable[[list[Any]], Any], int]


@dataclass(frozen=True)
class Rule:
    """`text` as the user wrote it on `line`, and `bound` with its parameters and units worked out."""

    text: str
    bound: BoundExpression
    line: int | None = None

    def __call__(self, variables: Mapping[str, Floats]) -> Any:
        """The value in each state, or one value if it has no variable. Undefined is NaN, and a test is Boolean.

        Unlike plain floating point, `0.1 * 3 <= 0.3` holds, and a test of 0/0 is undefined, not false.
        The caller silences NumPy's warnings.
        """
        stack: list[Any] = []
        for step in self._compiled[0]:
            if isinstance(step, tuple):
                function, arity = step
                stack[-arity:] = [function(stack[-arity:])]
            else:
                stack.append(variables[step] if isinstance(step, str) else step)
        return stack[0]

    @cached_property
    def variables(self) -> frozenset[str]:
        return self.bound.variables

    @cached_property
    def constant(self) -> float | None:
        """The value, if it is the same in every state."""
        with np.errstate(all="ignore"):
            return None if self.variables else float(self({}))

    @property
    def whole(self) -> bool:
        """Whether it is integer arithmetic and logic alone, which is exact and always defined."""
        return self._compiled[1]

    @cached_property
    def _compiled(self) -> tuple[list[_Step], bool]:
        steps: list[_Step] = []
        whole: list[bool] = []
        for step in self.bound.program:
            if isinstance(step, tuple):
                operator, arity = step
                exact = all(whole[-arity:])
                steps.append((partial(operate if exact else operate_with_tolerance, operator), arity))
                whole[-arity:] = [exact and (operator in KEEP_WHOLE or operator in MAKE_WHOLE)]
            else:
                steps.append(step)
                whole.append(isinstance(step, str) or step.is_integer())
        return steps, whole[0]


def operate_with_tolerance(operator: str, arguments: list[Any]) -> Any:
    """One operator, for which numbers that differ by rounding alone are equal, and a test of NaN is NaN."""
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
    return np.where(gap < ROUNDING * np.abs(target, dtype=float), target, value)
