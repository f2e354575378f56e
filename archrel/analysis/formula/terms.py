"""Two kinds of arithmetic on formulas. Both raise `TooLarge` before an operation that would cost too much.

A `Term` stays nested as it was built, which suits formulas with many symbols. A `Ratio` is one fraction of
polynomials in lowest terms, which suits those with few.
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

MAX_SIZE = 20_000  # the limit on the symbols and numbers in one formula
# The functions that are discontinuous.
JUMPS = (sympy.floor, sympy.ceiling, sympy.Heaviside, sympy.KroneckerDelta)

_MAX_RECOUNTED_SIZE = 40  # up to this size, a term's size is counted exactly after each operation
_DIGITS = 60  # the significant digits to which a number is rounded if it cannot stay exact
_MAX_EXACT_BITS = 600  # a fraction with a longer numerator or denominator is rounded
# The limit on a number's decimal exponent. A smaller number counts as 0, and a larger one is refused.
_MAX_EXPONENT = 400
_MAX_GENERATORS = 14  # the most variables that the polynomials of a `Ratio` may have
_MAX_COEFFICIENT_BITS = 3000  # the limit on the length of coefficients, averaged over two operands
_MAX_POWER = 50  # the largest exponent that a `Ratio` multiplies out; a higher power is a new variable
# The limit on the work of all the operations in one `RatioField`. The unit is about the cost of multiplying
# two monomials.
_MAX_RATIO_WORK = 1.5e6


class TooLarge(Exception):
    """The formula, or the work of finding it, exceeds a limit."""


@dataclass(frozen=True)
class Term:
    """A SymPy expression together with its size. Arithmetic on it rounds numbers that grow too long."""

    expression: Any
    size: int = 1  # an upper bound on how many symbols and numbers it holds

    @classmethod
    def of(cls, value: float | Decimal | Fraction) -> Term:
        """Convert a number. A float counts as the shortest decimal that reads back as it: 0.1 is 1/10."""
        if not isinstance(value, Fraction):
            exact = Context(prec=_DIGITS).create_decimal(str(value))
            if exact and exact.adjusted() > _MAX_EXPONENT:
                raise TooLarge
            value = Fraction(exact if exact.adjusted() > -_MAX_EXPONENT else 0)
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
            if (
                other.expression.is_Integer
                and bits(self.expression) * abs(other.expression) <= _MAX_EXACT_BITS
            ):
                return Term(self.expression**other.expression)
            return _rounded(sympy.Float(self.expression, 2 * _DIGITS) ** other.expression)
        # Raise the numeric coefficient separately. SymPy would raise it exactly, or factor it to take a root,
        # and either can take very long.
        factor, rest = self.expression.as_coeff_Mul(rational=True)
        if other.is_number and abs(factor) not in (0, 1):
            power = Term(sympy.sign(factor) * rest, self.size) ** other
            return _nonzero(Term(abs(factor)) ** other) * power
        return combine(sympy.Pow, self, other)

    def complement(self) -> Term:
        return ONE - self


ZERO, ONE = Term(sympy.Integer(0)), Term(sympy.Integer(1))


def combine(function: Callable[..., Any], *terms: Term) -> Term:
    """Apply a function to terms. Round a result or a coefficient that is too long, and track the size."""
    size = sum(term.size for term in terms)
    if size > MAX_SIZE:
        raise TooLarge
    result = function(*(term.expression for term in terms))
    if result.is_Rational:
        return Term(result) if bits(result) <= _MAX_EXACT_BITS else _rounded(result)
    factor, rest = result.as_coeff_Mul(rational=True)
    if bits(factor) > _MAX_EXACT_BITS:
        result = _nonzero(_rounded(factor)).expression * rest
    # SymPy has collected like terms, so the size may be less than the sum. Recount it while that is cheap.
    return Term(result, _leaves(result) if size <= _MAX_RECOUNTED_SIZE else size)


def _nonzero(coefficient: Term) -> Term:
    """Refuse a coefficient that was rounded to 0. It is not negligible, since its factor may be huge."""
    if coefficient.expression == 0:
        raise TooLarge
    return coefficient


def _leaves(expression: Any) -> int:
    return sum(map(_leaves, expression.args)) or 1


def apply_irrational(function: Callable[..., Any], *terms: Term) -> Term:
    """Apply a function such as exp, whose values are irrational. If all arguments are numbers, round it."""
    if all(term.is_number for term in terms):
        return _rounded(function(*(sympy.Float(term.expression, 2 * _DIGITS) for term in terms)))
    return combine(function, *terms)


def survival_probability(hazard: Term) -> Term:
    """Return the survival probability exp(-hazard).

    If it is a number, the smaller of it and its complement is kept to 20 significant digits.
    """
    survival = apply_irrational(sympy.exp, ZERO - hazard)
    if not survival.is_number:
        return survival
    if survival.expression < sympy.S.Half:
        return _rounded(survival.expression, 20)
    return ONE - (_rounded(1 - survival.expression, 20) if hazard.expression > 1e-30 else hazard)


def _rounded(number: Any, digits: int = _DIGITS) -> Term:
    value = sympy.Float(number, digits)
    return ZERO if abs(value) < sympy.Float(10) ** -_MAX_EXPONENT else Term.of(Decimal(str(value)))


def bits(rational: Any) -> int:
    """Return the length in bits of a fraction's numerator or denominator, whichever is longer."""
    return max(int(rational.p).bit_length(), int(rational.q).bit_length())


class RatioField:
    """The field of rational functions in the symbols of some terms.

    A subexpression that is not rational, such as exp(-rate), is treated as one more variable. `generators`
    numbers the variables, and `work` adds up the cost of the operations so far.
    """

    def __init__(self, terms: Iterable[Term]) -> None:
        self.generators: dict[Any, int] = {}
        for expression in dict.fromkeys(term.expression for term in terms):
            self._collect(expression)
        self.field, *self._variables = sympy.field([sympy.Dummy() for _ in self.generators] or "x", sympy.ZZ)
        self.work = 0.0

    def _collect(self, expression: Any) -> None:
        if _is_arithmetic(expression):
            for part in expression.args:
                self._collect(part)
        elif not expression.is_Rational:
            self.generators.setdefault(expression, len(self.generators))
            if len(self.generators) > _MAX_GENERATORS:
                raise TooLarge

    def of(self, term: Term) -> Ratio:
        return self._convert(term.expression)

    def _convert(self, expression: Any) -> Ratio:
        if expression.is_Rational:
            ring = self.field.ring
            return Ratio(self, self.field.raw_new(ring(expression.p), ring(expression.q)))
        if not _is_arithmetic(expression):
            return Ratio(self, self._variables[self.generators[expression]])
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
        """Add the estimated cost of an operation on two ratios to `work`, and raise if it is over the limit.

        Most of the cost is in finding a greatest common divisor. SymPy's heuristic for that packs each
        polynomial into one integer, whose length grows with the product of the degrees.
        """
        length = first.bits + second.bits
        packed = length * math.prod(1 + a + b for a, b in zip(first.degrees, second.degrees, strict=True))
        self.work += 60 + first.size * second.size + packed / 300 + (packed / 3000) ** 2
        if self.work > _MAX_RATIO_WORK or length > 2 * _MAX_COEFFICIENT_BITS:
            raise TooLarge


def _is_arithmetic(expression: Any) -> bool:
    """Whether the expression is a sum, a product or a small integer power, which a `Ratio` multiplies out."""
    small_power = expression.is_Pow and expression.exp.is_Integer and 0 < abs(expression.exp) <= _MAX_POWER
    return bool(expression.is_Add or expression.is_Mul or small_power)


class Ratio:
    """A fraction of polynomials in lowest terms. Its `size` is the number of their monomials."""

    def __init__(self, ratios: RatioField, fraction: Any) -> None:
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
        """Return the fraction as a SymPy expression, with integer coefficients and common factors drawn out.

        With `scaled`, both polynomials are instead divided by the denominator's largest coefficient.
        """
        if self.size * sum(map(bool, self.degrees)) > MAX_SIZE:
            raise TooLarge
        denominator = self.fraction.denom
        # Choose the sign that makes the denominator's lowest-order term positive, as in 1 - p.
        sign = 1 if denominator[min(denominator)] > 0 else -1
        top, bottom = ((sign * part).as_expr() for part in (self.fraction.numer, denominator))
        if scaled:
            largest = max(map(abs, denominator.values()))
            quotient = (top / largest) / (bottom / largest)
        else:
            quotient = sympy.factor_terms(top) / sympy.factor_terms(bottom)
        return quotient.xreplace(dict(zip(self.ratios.field.symbols, self.ratios.generators, strict=False)))
