"""A chain solved in two forms, nested and as one fraction in lowest terms, of which the shorter is kept."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import sympy

from archrel.analysis.formula.elimination import SINK, SOURCE, Eliminated
from archrel.analysis.formula.inputs import Rows
from archrel.analysis.formula.notation import LONG_BITS, as_text, parses, shortened
from archrel.analysis.formula.terms import MAX_SIZE, ZERO, Ratio, Ratios, Term, TooLarge

_MOST_ROUNDED_DEGREE = 8  # past it, a polynomial's terms may cancel beyond the digits of rounded coefficients

Values = Mapping[Any, Any]  # each symbol's present value


def solved(rows: Rows, groups: list[int] | None, values: Values) -> dict[int, Term]:
    """The visits to each group of states, or without groups the chance of END, in the shorter of two forms."""

    def answers(moves: Any, zero: Any) -> dict[int, Any]:
        solved = Eliminated(moves, zero)
        if groups is None:
            return {0: solved.reaching_end()}
        sums = dict.fromkeys(groups, zero)
        for state, visits in solved.visits().items():
            sums[groups[state]] += visits
        return sums

    forms: list[dict[int, Term]] = []
    with suppress(TooLarge):
        nested = answers(rows, ZERO)
        if _fits(nested.values()):
            forms.append(
                {key: Term(shortened(term.expression, values), term.size) for key, term in nested.items()}
            )
    terms = [term for row in rows.values() for term in row.values()]
    with suppress(TooLarge):
        if not all(term.is_number for term in terms):
            ratios = Ratios(terms)
            moves = {state: {to: ratios.of(term) for to, term in row.items()} for state, row in rows.items()}
            reduced = answers(moves, ratios.of(ZERO))
            if sum(ratio.size for ratio in reduced.values()) <= MAX_SIZE:
                flat = {key: _as_term(ratio, values) for key, ratio in reduced.items()}
                forms = [flat, *forms] if _fits(flat.values()) else forms
    if not forms:
        raise TooLarge
    if len(forms) == 1:  # printing a long one to measure it takes seconds
        return forms[0]
    return {
        key: min((form[key] for form in forms), key=lambda t: len(as_text(t.expression))) for key in forms[0]
    }


def _fits(terms: Collection[Term]) -> bool:
    return sum(term.size for term in terms) <= MAX_SIZE and all(parses(term.expression) for term in terms)


def _as_term(ratio: Ratio, values: Values) -> Term:
    if ratio.bits > LONG_BITS and max(ratio.degrees) <= _MOST_ROUNDED_DEGREE:
        return Term(shortened(ratio.expression(scaled=True), values), ratio.size)
    return Term(ratio.expression(scaled=False), ratio.size)


def simplest(term: Term, values: Values) -> Term:
    return solved({SOURCE: {SINK: term}}, None, values)[0]


def exactly(term: Term) -> Term:
    """With fractions for its decimals, so that it can take part in more arithmetic."""
    fractions = {x: Term.of(x).expression for x in term.expression.atoms(sympy.Float)}
    return Term(term.expression.xreplace(fractions), term.size)
