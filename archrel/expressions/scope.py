"""The value of an expression, given parameters and a unit of time.

Constants are worked out in 100-digit decimals, so that `1 - 0.999999999999999` is 1e-15 and not the
9.992e-16 of binary floats. Each value carries its power of time (dimensional analysis), which
catches a rate given as a time.
"""

from __future__ import annotations

import decimal
import math
import operator
from collections import Counter
from collections.abc import Callable, Collection
from decimal import Decimal
from typing import NamedTuple

from archrel.errors import InputError, quote, suggest
from archrel.expressions.bound import BoundExpression, Program
from archrel.expressions.syntax import FUNCTIONS, Expression, Instruction, parse
from archrel.units import DEFAULT_UNIT, SECONDS, find_unit

# The dimension of each kind of value, as a power of time.
NUMBER, TIME, RATE = 0, 1, -1

# Arithmetic keeps 100 digits, of which the last 50 are guard digits. These are rounded off before a value is
# compared or used, so that 3 * (1/3) is 1, and a sum that cancels down to them counts as 0. Parameters are
# stored with their guard digits. Otherwise, with a = 2/3 and b = c = 1/6, the rounding error of 1 - a - b - c
# would be too large to count as 0.
_WORKING = decimal.Context(prec=100)
_ROUNDED = decimal.Context(prec=50)
_COMPARE: dict[str, Callable[[Decimal, Decimal], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
# The functions that take a number without a unit, and give one.
_OF_NUMBER: dict[str, Callable[[Decimal], Decimal]] = {
    "exp": _WORKING.exp,
    "log": _WORKING.ln,
    "floor": lambda x: _ROUNDED.plus(x).to_integral_value(decimal.ROUND_FLOOR),
    "ceil": lambda x: _ROUNDED.plus(x).to_integral_value(decimal.ROUND_CEILING),
}


class Quantity(NamedTuple):
    value: Decimal
    power: float = NUMBER  # its dimension, as a power of time


def complement(probability: Decimal) -> Decimal:
    """1 - probability, in 100-digit decimals."""
    return _WORKING.subtract(1, probability)


class Scope:
    """Evaluates expressions, given the values of the parameters and the unit in which times are returned.

    It also records whether times were written with units or without, so that a caller can refuse a mixture
    when no unit of time is declared.
    """

    def __init__(self, time_unit: str | None = None) -> None:
        self.time_unit = time_unit
        self.parameters: dict[str, Quantity] = {}
        self.notices: list[str] = []
        self.used: Counter[str] = Counter()  # how often each parameter was read
        self.saw_unit = False  # some value was written with a unit
        self.saw_bare = False  # some value depends on the choice of unit, as a time written without one does

    def quantity(self, expression: Expression) -> Quantity:
        """Evaluate an expression to a value, which keeps its guard digits, and its dimension."""
        quantity = self._evaluate(expression)
        self._note_shadowed_units(expression)
        return quantity

    def _evaluate(self, expression: Expression) -> Quantity:
        try:
            result = expression.fold(self.leaf, self._apply)
        except ArithmeticError:
            raise _undefined(expression) from None
        except InputError as error:
            raise _within(expression, error) from None
        if not math.isfinite(result.value):
            raise _undefined(expression)
        return result

    def exact(self, text: str, power: int = NUMBER) -> Decimal:
        """Evaluate `text` as a decimal of the dimension `power`, which is NUMBER, TIME or RATE.

        A time or rate is returned in the scope's unit. If it is written without a unit, it is taken to be in
        that one. Any other mismatch of dimensions is an error.
        """
        expression = parse(text)
        value, actual = self._evaluate(expression)
        if actual == NUMBER and power != NUMBER:
            self.saw_bare |= value != 0
        elif actual != power:
            wanted = {
                NUMBER: "a plain number is needed. Leave the unit out, or give every time and rate in it one.",
                TIME: "a time is needed. Write it as in 20 min or (1/3) h.",
                RATE: "a rate is needed. Write it as in 2/h or 1/(200 h).",
            }
            kinds: dict[float, str] = {TIME: "a time", RATE: "a rate"}
            kind = kinds.get(actual, f"a time to the power {actual:g}")
            reasons = [f"{quote(text)} is {kind}, but {wanted[power]}", *self._shadowed_units(expression)]
            raise InputError(" ".join(reasons))
        # If a plain number is wanted and no time is involved, the d in 1/d cannot have meant days.
        if power != NUMBER or self._mentions_time(expression):
            self._note_shadowed_units(expression)
        return _ROUNDED.plus(value)

    def value(self, text: str, power: int = NUMBER) -> float:
        """Evaluate `text` as `exact` does, and return a float."""
        return float(self.exact(text, power))

    def bind(self, expression: Expression, variables: Collection[str]) -> BoundExpression:
        """Evaluate the parts that do not depend on `variables`, and return the rest as a function of them.

        The dimension of the result is not checked.
        """

        def leaf(step: Instruction) -> Quantity | Program:
            if step.kind in ("name", "per") and step.text in variables:
                return (step.text,)
            return self.leaf(step, variables)

        def apply(name: str, arguments: list[Quantity | Program]) -> Quantity | Program:
            constants = [argument for argument in arguments if isinstance(argument, Quantity)]
            if len(constants) == len(arguments):
                return self._apply(name, constants)
            return (*(step for argument in arguments for step in _program(argument)), (name, len(arguments)))

        self._note_shadowed_units(expression, variables)
        try:
            return BoundExpression(_program(expression.fold(leaf, apply)))
        except ArithmeticError:
            raise _undefined(expression) from None
        except InputError as error:
            raise _within(expression, error) from None

    def spell_out(self, expression: Expression) -> str:
        """The expression's text with its parameters and units replaced by numbers, for use in another file.

        An expression without parameters is returned as it was written.
        """
        if not expression.names & self.parameters.keys():
            return expression.text

        def leaf(step: Instruction) -> str:
            known = step.kind == "unit" or step.text in self.parameters or find_unit(step.text)
            return f"({_ROUNDED.plus(self.leaf(step).value)})" if known else step.text

        def apply(name: str, parts: list[str]) -> str:
            if name in FUNCTIONS:
                return f"{name}({', '.join(parts)})"
            if len(parts) == 1:
                return f"({'-' if name == 'neg' else 'not '}{parts[0]})"
            return f"({parts[0]} {name} {parts[1]})"

        return expression.fold(leaf, apply)

    def used_outside(self, expressions: Collection[Expression]) -> frozenset[str]:
        """The parameters that are also used outside these expressions.

        They are those that this scope has read more often than the expressions mention them.
        """
        steps = (step for expression in expressions for step in expression.program) if self.used else ()
        return frozenset(self.used - Counter(step.text for step in steps if step.kind in ("name", "per")))

    def leaf(self, step: Instruction, variables: Collection[str] = ()) -> Quantity:
        """The value of a number, a parameter or a unit."""
        if step.kind == "number":
            return Quantity(Decimal(step.text))
        if step.kind != "unit" and step.text in self.parameters:
            self.used[step.text] += 1
            return self.parameters[step.text]
        if step.kind != "name" and (unit := find_unit(step.text)):
            self.saw_unit = True
            return Quantity(_WORKING.divide(SECONDS[unit], SECONDS[self.time_unit or DEFAULT_UNIT]), TIME)
        known = [*self.parameters, *variables]
        remedy = suggest(step.text, known) if known else "Write a number, or define it under 'parameters'."
        raise InputError(f"{quote(step.text)} is not a number or a known name. {remedy}")

    def _shadowed_units(self, expression: Expression, variables: Collection[str] = ()) -> list[str]:
        """A warning for each name after a `/` that spells a unit but is read as a parameter or variable."""
        return [
            f"In {quote(expression.text)}, {name} is read as the "
            f"{'variable' if name in variables else 'parameter'} of that name, not as the unit of time. "
            f"For the unit write /(1 {name}); otherwise rename it."
            for name in dict.fromkeys(step.text for step in expression.program if step.kind == "per")
            if (name in variables or name in self.parameters) and find_unit(name)
        ]

    def _note_shadowed_units(self, expression: Expression, variables: Collection[str] = ()) -> None:
        self.notices += self._shadowed_units(expression, variables)

    def _mentions_time(self, expression: Expression) -> bool:
        """Whether a name after `/` could have been meant as a unit, although the result is a plain number.

        That is so if the expression has another time or rate for the unit to cancel, or a function such as
        exp that would hide it.
        """
        return any(
            step.kind == "unit"
            or (step.kind == "apply" and step.text not in ("+", "-", "*", "/", "neg"))
            or (step.kind == "per" and step.text not in self.parameters)
            or (step.text in self.parameters and self.parameters[step.text].power != NUMBER)
            for step in expression.program
        )

    def _apply(self, name: str, arguments: list[Quantity]) -> Quantity:
        """Apply one operator or function, and work out the dimension of the result."""
        (a, a_power), (b, b_power) = arguments[0], arguments[-1]
        match name:
            case "*":
                return Quantity(_WORKING.multiply(a, b), a_power + b_power)
            case "/":
                return Quantity(_WORKING.divide(a, b), a_power - b_power)
            case "^":
                self.saw_bare |= b_power != NUMBER
                return Quantity(_WORKING.power(a, _ROUNDED.plus(b)), a_power and a_power * float(b))
            case "sqrt":
                return Quantity(_WORKING.sqrt(a), a_power / 2)
            case "neg":
                return Quantity(_WORKING.minus(a), a_power)
            case "abs":
                return Quantity(_WORKING.abs(a), a_power)
            case "not":
                return Quantity(Decimal(not a))
            case "and" | "or":
                return Quantity(Decimal(bool(a and b if name == "and" else a or b)))
            case _ if name in _OF_NUMBER:
                # The result depends on the unit if the argument has one.
                self.saw_bare |= a_power != NUMBER
                return Quantity(_OF_NUMBER[name](a))
        power = self._common_power(arguments)
        if name in _COMPARE:
            return Quantity(Decimal(_COMPARE[name](_ROUNDED.plus(a), _ROUNDED.plus(b))))
        if name in ("min", "max"):
            return Quantity((min if name == "min" else max)(value for value, _ in arguments), power)
        total = _WORKING.add(a, b) if name == "+" else _WORKING.subtract(a, b)
        cancelled = a and total.adjusted() < a.adjusted() - _ROUNDED.prec
        return Quantity(Decimal(0) if cancelled else total, power)

    def _common_power(self, arguments: list[Quantity]) -> float:
        """The dimension of values that are added or compared. A plain number takes that of the others."""
        powers = {power for _, power in arguments if power != NUMBER}
        if len(powers) > 1:
            raise InputError("a time and a rate are added or compared. Check the units.")
        self.saw_bare |= bool(powers) and any(value and power == NUMBER for value, power in arguments)
        return powers.pop() if powers else NUMBER


def _program(part: Quantity | Program) -> Program:
    return (float(part.value),) if isinstance(part, Quantity) else part


def _undefined(expression: Expression) -> InputError:
    return InputError(
        f"{quote(expression.text)} has no finite value. Look for a division by zero, a root or "
        "logarithm of a negative number, or a number past 1e308."
    )


def _within(expression: Expression, error: InputError) -> InputError:
    """The error with the whole expression quoted before it, unless that is a single name or number."""
    return InputError(f"in {quote(expression.text)}, {error}") if len(expression.program) > 1 else error
