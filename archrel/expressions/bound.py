"""Evaluates an expression over arrays of its variables, as a postfix program on a stack machine."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from archrel.arrays import Floats

_UFUNCS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "neg": np.negative,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "ceil": np.ceil,
    "min": np.minimum,
    "max": np.maximum,
}
_TESTS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}

# In postfix order: a constant, a variable's name, or an operator with its number of arguments.
Program = tuple[float | str | tuple[str, int], ...]


def operate(operator: str, arguments: list[Any]) -> Any:
    """Apply one operator or function to arrays or numbers."""
    if operator in _TESTS:
        function = _TESTS[operator]
    else:
        function = _UFUNCS[operator]
        arguments = [np.asarray(a, dtype=np.float64) for a in arguments]
    return function(*arguments) if len(arguments) == 1 else reduce(function, arguments)


@dataclass(frozen=True)
class BoundExpression:
    """An expression whose parameters and units are bound to numbers, so that only its variables remain.

    `Scope.bind` makes one, and has already evaluated the parts that do not depend on a variable.
    """

    program: Program

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(step for step in self.program if isinstance(step, str))

    def __call__(self, variables: Mapping[str, ArrayLike]) -> Floats:
        """Evaluate it, with true as 1 and false as 0. The caller must check for NaN and infinity."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.program:
                if isinstance(step, tuple):
                    operator, arity = step
                    stack[-arity:] = [operate(operator, stack[-arity:])]
                else:
                    stack.append(variables[step] if isinstance(step, str) else step)
        return np.asarray(stack[0], dtype=np.float64)
