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
# These operators give a whole number if their arguments are whole.
KEEP_WHOLE = ("+", "-", "*", "neg", "abs", "min", "max")
# These give a whole number for any defined arguments; a condition counts as 0 or 1.
MAKE_WHOLE = ("floor", "ceil", *COMPARISONS, *LOGIC)
ROUNDING = 2e-15  # the relative error of a few floating-point operations; closer numbers count as equal

# One step of a postfix program: a constant, a variable's name, or a function and its number of arguments.
_Step = float | str | tuple[Callable[[list[Any]], Any], int]


@dataclass(frozen=True)
class Rule:
    """One expression of an availability file, such as a guard, a rate or a new value.

    `text` is what the user wrote on `line`. `bound` is its parsed form, with parameters and units resolved.
    """

    text: str
    bound: BoundExpression
    line: int | None = None

    def __call__(self, variables: Mapping[str, Floats]) -> Any:
        """The value in each state, or a single value if the rule has no variable.

        An undefined value is NaN, and a condition gives Booleans, or 0 and 1. Unlike in plain floating point,
        `0.1 * 3 <= 0.3` holds, and a comparison with 0/0 is undefined, not false.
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
        """The postfix program, and whether it is `whole`. Operators on whole numbers skip the tolerance."""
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
    """Apply one operator. Numbers that differ by rounding alone are equal, and comparing NaN gives NaN."""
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
    elif operator == "and":  # a false side makes it false even if the other is NaN: `x > 0 and y / x < 2`
        undefined &= (first != 0) & (last != 0)
    elif operator == "or":
        undefined &= ~(np.abs(first) > 0) & ~(np.abs(last) > 0)
    return np.where(undefined, np.nan, operate(operator, arguments))


def _snapped(value: Any, target: Any) -> Any:
    """`value`, replaced by `target` wherever the two differ by rounding alone."""
    gap = np.abs(np.subtract(value, target, dtype=float))
    return np.where(gap < ROUNDING * np.abs(target, dtype=float), target, value)
