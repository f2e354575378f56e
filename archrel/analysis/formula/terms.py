"""Two kinds of arithmetic on formulas. Both know what a step will cost, and refuse before taking it.

A `Term` is left nested as it was built, which suits many symbols. A `Ratio` is one fraction in lowest
terms, which suits few.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Context, Decimal
from fractions import Fraction
from typing import Any

import sympy
from sympy.polys.polyerrors import HeuristicGCDFailed

MAX_SIZE = 20_000  # symbols and numbers in one formula
JUMPS = (sympy.floor, sympy.ceiling, sympy.Heaviside, sympy.KroneckerDelta)

_RECOUNTED = 40
_DIGITS = 60  # kept of a number that is too long to keep exact
_LONG_BITS = 600
_NEGLIGIBLE = 400  # decades
_MOST_GENERATORS = 14
_MOST_COEFFICIENT_BITS = 3000
_MOST_POWER = 50
_RATIO_WORK = 1.5e6  # in products of two polynomial terms, or the like


class TooLarge(Exception):
    """The formula, or the work of finding it, is past a limit."""


@dataclass(frozen=True)
class Term:
    expression: Any
    size: int = 1  # symbols and numbers in it, at most

    @classmethod
    def of(cls, value: float | Decimal | Fraction) -> Term:
        """A float stands for the shortest decimal that reads back as it: 0.1 is 1/10."""
        if not isinstance(value, Fraction):
            exact = Context(prec=_DIGITS).create_decimal(str(value))
            if exact and exact.adjusted() > _NEGLIGIBLE:
                raise TooLarge
            value = Fraction(exact if exact.adjusted() > -_NEGLIGIBLE else 0)
        return cls(sympy.Rational(value.numerator, value.denominator))

    @property
    def is_number(self) -> bool:
        return bool(self.expression.is_Rational)

    def __add__(self, other: Term) -> Term:
        return combine(operator.add, self, other)

    def __sub__(self, other: Term) -> Term:
        return combine(operator.sub, self, other)

    def __mul__(self, other: Term) -> Term:
        return (
            other
            if self.expression == 1
            else self
            if other.expression == 1
            else combine(operator.mul, self, other)
        )

    def __truediv__(self, other: Term) -> Term:
        return self if other.expression == 1 else combine(operator.truediv, self, other)

    def __pow__(self, other: Term) -> Term:
        if self.is_number and other.is_number:
            if other.expression.is_Integer and bits(self.expression) * abs(other.expression) <= _LONG_BITS:
                return Term(self.expression**other.expression)
            return _rounded(sympy.Float(self.expression, 2 * _DIGITS) ** other.expression)
        # Left alone, SymPy would raise a coefficient to the power exactly, or factor it to take a root.
        factor, rest = self.expression.as_coeff_Mul(rational=True)
        if other.is_number and abs(factor) not in (0, 1):
            power = Term(sympy.sign(factor) * rest, self.size) ** other
            return _nonzero(Term(abs(factor)) ** other) * power
        return combine(sympy.Pow, self, other)

    def complement(self) -> Term:
        return ONE - self


ZERO, ONE = Term(sympy.Integer(0)), Term(sympy.Integer(1))


def combine(function: Callable[..., Any], *terms: Term) -> Term:
    size = sum(term.size for term in terms)
    if size > MAX_SIZE:
        raise TooLarge
    result = function(*(term.expression for term in terms))
    if result.is_Rational:
        return Term(result) if bits(result) <= _LONG_BITS else _rounded(result)
    factor, rest = result.as_coeff_Mul(rational=True)
    if bits(factor) > _LONG_BITS:
        result = _nonzero(_rounded(factor)).expression * rest
    # Like terms have been collected, which matters while a formula is short.
    return Term(result, _leaves(result) if size <= _RECOUNTED else size)


def _nonzero(coefficient: Term) -> Term:
    """A coefficient cannot be dropped for being tiny, since what it multiplies may be huge."""
    if coefficient.expression == 0:
        raise TooLarge
    return coefficient


def _leaves(expression: Any) -> int:
    return sum(map(_leaves, expression.args)) or 1


def call(function: Callable[..., Any], *terms: Term) -> Term:
    """A function whose value for numbers is irrational, and is then rounded."""
    if all(term.is_number for term in terms):
        return _rounded(function(*(sympy.Float(term.expression, 2 * _DIGITS) for term in terms)))
    return combine(function, *terms)


def decay(hazard: Term) -> Term:
    """exp(-hazard). A number keeps 20 digits of itself or of its complement, whichever is smaller."""
    survival = call(sympy.exp, ZERO - hazard)
    if not survival.is_number:
        return survival
    if survival.expression < sympy.S.Half:
        return _rounded(survival.expression, 20)
    return ONE - (_rounded(1 - survival.expression, 20) if hazard.expression > 1e-30 else hazard)


def _rounded(number: Any, digits: int = _DIGITS) -> Term:
    value = sympy.Float(number, digits)
    return ZERO if abs(value) < sympy.Float(10) ** -_NEGLIGIBLE else Term.of(Decimal(str(value)))


def bits(rational: Any) -> int:
    return max(int(rational.p).bit_length(), int(rational.q).bit_length())


class Ratios:
    """The field of fractions in some terms' symbols. Anything else, such as exp(-rate), is one more symbol."""

    def __init__(self, terms: Iterable[Term]) -> None:
        self.generators: dict[Any, int] = {}
        for expression in dict.fromkeys(term.expression for term in terms):
            self._collect(expression)
        self.field, *self._letters = sympy.field([sympy.Dummy() for _ in self.generators] or "x", sympy.ZZ)
        self.work = 0.0

    def _collect(self, expression: Any) -> None:
        if _is_arithmetic(expression):
            for part in expression.args:
                self._collect(part)
        elif not expression.is_Rational:
            self.generators.setdefault(expression, len(self.generators))
            if len(self.generators) > _MOST_GENERATORS:
                raise TooLarge

    def of(self, term: Term) -> Ratio:
        return self._convert(term.expression)

    def _convert(self, expression: Any) -> Ratio:
        if expression.is_Rational:
            ring = self.field.ring
            return Ratio(self, self.field.raw_new(ring(expression.p), ring(expression.q)))
        if not _is_arithmetic(expression):
            return Ratio(self, self._letters[self.generators[expression]])
        if expression.is_Pow:
            power, base = self.of(ONE), self._convert(expression.base)
            for _ in range(abs(int(expression.exp))):
                power = power * base if expression.exp > 0 else power / base
            return power
        first, *others = map(self._convert, expression.args)
        for other in others:
            first = first + other if expression.is_Add else first * other
        return first

    def charge(self, first: Ratio, second: Ratio) -> None:
        """Pay for one operation, most of which is a greatest common divisor.

        That packs each polynomial into one integer, whose length is the product of the degrees.
        """
        length = first.bits + second.bits
        packed = length * math.prod(1 + a + b for a, b in zip(first.degrees, second.degrees, strict=True))
        self.work += 60 + first.size * second.size + packed / 300 + (packed / 3000) ** 2
        if self.work > _RATIO_WORK or length > 2 * _MOST_COEFFICIENT_BITS:
            raise TooLarge


def _is_arithmetic(expression: Any) -> bool:
    small_power = expression.is_Pow and expression.exp.is_Integer and 0 < abs(expression.exp) <= _MOST_POWER
    return bool(expression.is_Add or expression.is_Mul or small_power)


class Ratio:
    def __init__(self, ratios: Ratios, fraction: Any) -> None:
        self.ratios, self.fraction = ratios, fraction
        terms = [*fraction.numer.items(), *fraction.denom.items()]
        self.size = len(terms)
        self.degrees = [max(powers) for powers in zip(*(monomial for monomial, _ in terms), strict=True)]
        self.is_number = not any(self.degrees)
        self.bits = max(int(coefficient).bit_length() for _, coefficient in terms)

    def _with(self, other: Ratio, operation: Callable[[Any, Any], Any]) -> Ratio:
        self.ratios.charge(self, other)
        try:
            return Ratio(self.ratios, operation(self.fraction, other.fraction))
        except (HeuristicGCDFailed, ZeroDivisionError):
            raise TooLarge from None

    def __add__(self, other: Ratio) -> Ratio:
        return self._with(other, operator.add)

    def __mul__(self, other: Ratio) -> Ratio:
        return self._with(other, operator.mul)

    def __truediv__(self, other: Ratio) -> Ratio:
        return self._with(other, operator.truediv)

    def complement(self) -> Ratio:
        return self.ratios.of(ONE)._with(self, operator.sub)

    def expression(self, *, scaled: bool) -> Any:
        """With whole coefficients and common factors drawn out, or `scaled` so that the largest below is 1."""
        if self.size * sum(map(bool, self.degrees)) > MAX_SIZE:
            raise TooLarge
        denominator = self.fraction.denom
        sign = 1 if denominator[min(denominator)] > 0 else -1  # so that it opens with a positive term
        above, below = ((sign * part).as_expr() for part in (self.fraction.numer, denominator))
        if scaled:
            largest = max(map(abs, denominator.values()))
            quotient = (above / largest) / (below / largest)
        else:
            quotient = sympy.factor_terms(above) / sympy.factor_terms(below)
        return quotient.xreplace(dict(zip(self.ratios.field.symbols, self.ratios.generators, strict=False)))
