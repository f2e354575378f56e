"""Translates a system's rule to a PRISM expression that has the same value in every reachable state.

archrel treats numbers that differ only by rounding as equal, but a model checker compares them exactly, after
its own order of operations. So each subexpression is evaluated on the reachable states. Where a comparison,
a sum, a floor or a ceiling comes near a tie, archrel's tolerance is written into the expression. Elsewhere
the rule is translated as it stands.
"""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from archrel.arrays import Ints
from archrel.availability.rules import KEEP_WHOLE, LOGIC, ROUNDING, Rule, operate_with_tolerance
from archrel.expressions.bound import operate
from archrel.expressions.syntax import COMPARISONS

_NEAR = 1e-12  # numbers that differ by more, relatively, do not tie in any order of operations
_LARGEST_INT = 2**31 - 1  # PRISM's integers have 32 bits
_INFINITY = 1e308  # stands in for infinity, which PRISM cannot write
_LONGEST_REPEAT = 60  # an operand with more characters that is needed twice becomes a named PRISM formula
_SIGNS = {"==": "=", "and": "&", "or": "|"}


class Term(NamedTuple):
    """A PRISM expression, with its type and its values."""

    text: str
    kind: Literal["bool", "int", "double"]
    values: Any  # its value in each reachable state, or one value if it is constant

    @property
    def test(self) -> str:
        """The text as a Boolean expression."""
        return self.text if self.kind == "bool" else f"({self.text} != 0)"

    @property
    def number(self) -> str:
        """The text as a numeric expression."""
        return f"({self.text} ? 1 : 0)" if self.kind == "bool" else self.text

    @property
    def whole(self) -> str:
        """The text as an integer expression, rounded to the nearest."""
        return f"floor({self.text} + 0.5)" if self.kind == "double" else self.number


class Translator:
    """Translates rules, and collects the PRISM formulas that the translations refer to.

    `states` has a row for each reachable state. `names` maps each variable to its name in PRISM, in the order
    of the columns of `states`.
    """

    def __init__(self, names: dict[str, str], states: Ints) -> None:
        self.names, self._columns = names, dict(zip(names, states.T, strict=True))
        self.formulas: dict[str, str] = {}  # maps the text of each formula to its name

    @np.errstate(all="ignore")
    def term(self, rule: Rule) -> Term:
        stack: list[Term] = []
        for step in rule.bound.program:
            if isinstance(step, tuple):
                operator, arity = step
                stack[-arity:] = [self._apply(operator, stack[-arity:])]
            elif isinstance(step, str):
                stack.append(Term(self.names[step], "int", self._columns[step].astype(np.float64)))
            else:
                stack.append(_constant(step))
        return stack[0]

    def _apply(self, operator: str, terms: list[Term]) -> Term:
        values = np.asarray(operate_with_tolerance(operator, [term.values for term in terms]), np.float64)
        first, last = terms[0], terms[-1]
        exact = all(term.kind != "double" for term in terms)
        if not values.ndim:  # constants are folded, since Storm stops at 1/0 even behind a guard
            return _constant(float(values))
        if operator == "not":
            return Term(f"(!{first.test})", "bool", values)
        if operator in LOGIC:
            return Term(f"({first.test} {_SIGNS[operator]} {last.test})", "bool", values)
        if operator in COMPARISONS:
            return Term(self._compare(operator, first, last, exact), "bool", values)
        if operator in ("floor", "ceil"):
            return Term(self._round(operator, first), "int", values)
        if operator in ("+", "-") and not exact:
            return Term(self._add(operator, first, last), "double", values)
        whole = exact and operator in KEEP_WHOLE
        if whole and operator in ("+", "-", "*") and np.any(np.abs(values) > _LARGEST_INT):
            return Term(f"(1.0 * {first.number} {operator} {last.number})", "double", values)
        return Term(self._plain(operator, terms), "int" if whole else "double", values)

    def _plain(self, operator: str, terms: list[Term]) -> str:
        """The operation in PRISM, with no allowance for rounding."""
        first, last = terms[0].number, terms[-1].number
        if operator == "abs":
            return _magnitude(self._short(terms[0]))
        if operator in ("min", "max"):
            return f"{operator}({', '.join(term.number for term in terms)})"
        # The factors 1.0 keep Storm from working in whole numbers.
        return {
            "neg": f"(-{first})",
            "/": f"(1.0 * {first} / {last})",
            "^": f"pow(1.0 * {first}, {last})",
            "sqrt": f"pow(1.0 * {first}, 0.5)",
            "exp": f"pow({math.e!r}, {first})",
            "log": f"log(1.0 * {first}, {math.e!r})",
        }.get(operator, f"({first} {operator} {last})")

    def _compare(self, operator: str, first: Term, last: Term, exact: bool) -> str:
        if exact or not _near(first.values, last.values):
            return f"({first.number} {_SIGNS.get(operator, operator)} {last.number})"
        if operator in ("==", "!="):
            equal = self._equal(first, last)
            return equal if operator == "==" else f"(!{equal})"
        return f"({first.number} {operator} {self._shifted(last, 1 if operator in ('<=', '>') else -1)})"

    def _round(self, operator: str, term: Term) -> str:
        if term.kind != "double":
            return term.number
        if not _near(term.values, np.rint(term.values)):
            return f"{operator}({term.number})"
        return f"{operator}({self._shifted(term, 1 if operator == 'floor' else -1)})"

    def _add(self, operator: str, first: Term, last: Term) -> str:
        """A sum or a difference, written so that it is exactly 0 where its terms cancel up to rounding."""
        opposite = last if operator == "-" else self._apply("neg", [last])
        if not _near(first.values, opposite.values):
            return f"({first.number} {operator} {last.number})"
        first, last = self._short(first), self._short(last)
        return f"({self._equal(first, opposite)} ? 0.0 : ({first.number} {operator} {last.number}))"

    def _equal(self, first: Term, last: Term) -> str:
        """A test that the terms are equal within the tolerance."""
        text = self._short(first).number
        return f"(({text} >= {self._shifted(last, -1)}) & ({text} <= {self._shifted(last, 1)}))"

    def _shifted(self, term: Term, direction: int) -> str:
        """The term moved up (1) or down (-1) by the tolerance."""
        if not np.ndim(term.values):
            return _constant(float(term.values + direction * ROUNDING * abs(term.values))).text
        if not np.any(term.values < 0):
            return f"({1 + direction * ROUNDING!r} * {term.number})"
        text, choose = self._short(term).number, "max" if direction > 0 else "min"
        return f"{choose}({1 + ROUNDING!r} * {text}, {1 - ROUNDING!r} * {text})"

    def _short(self, term: Term) -> Term:
        """A long term is replaced by the name of a formula, so that nested repeats stay short."""
        if len(term.text) <= _LONGEST_REPEAT:
            return term
        return term._replace(text=self.formulas.setdefault(term.text, f"part{len(self.formulas)}"))


def _magnitude(term: Term) -> str:
    return f"max({term.number}, -{term.number})"


def _near(values: Any, others: Any) -> bool:
    """Whether the two are nearly or exactly equal, and not 0, in any state."""
    return bool(np.any(np.abs(operate("-", [values, others])) < _NEAR * np.abs(others)))


def _constant(value: float) -> Term:
    """A number as a term. NaN is written as 0, which is safe since no reachable state depends on it."""
    shown = 0.0 if math.isnan(value) else max(-_INFINITY, min(value, _INFINITY))
    whole = shown.is_integer() and abs(shown) <= _LARGEST_INT
    text = str(int(shown)) if whole else repr(shown)
    return Term(f"({text})" if shown < 0 else text, "int" if whole else "double", np.float64(value))
