"""Solve a chain both as a nested formula and as one fraction in lowest terms, and keep the shorter."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import sympy

from archrel.analysis.formula.elimination import SINK, SOURCE, StateElimination
from archrel.analysis.formula.inputs import Rows
from archrel.analysis.formula.notation import LONG_BITS, as_text, is_parseable, with_decimals
from archrel.analysis.formula.terms import MAX_SIZE, ZERO, Ratio, RatioField, Term, TooLarge

# The highest degree of a polynomial whose coefficients may be rounded. At a higher degree its terms may
# cancel so much that the rounding error would show.
_MAX_ROUNDED_DEGREE = 8

PresentValues = Mapping[Any, Any]  # each symbol's present value


def solve_chain(rows: Rows, groups: list[int] | None, values: PresentValues) -> dict[int, Term]:
    """Return the expected visits to each group of states, where `groups` gives each state's group.

    If `groups` is None, the result holds only the probability of reaching END, under the key 0.
    """

    def answers(moves: Any, zero: Any) -> dict[int, Any]:
        elimination = StateElimination(moves, zero)
        if groups is None:
            return {0: elimination.reaching_end()}
        sums = dict.fromkeys(groups, zero)
        for state, visits in elimination.visits().items():
            sums[groups[state]] += visits
        return sums

    forms: list[dict[int, Term]] = []
    with suppress(TooLarge):
        nested = answers(rows, ZERO)
        if _fits(nested.values()):
            forms.append(
                {key: Term(with_decimals(term.expression, values), term.size) for key, term in nested.items()}
            )
    terms = [term for row in rows.values() for term in row.values()]
    with suppress(TooLarge):
        if not all(term.is_number for term in terms):
            ratios = RatioField(terms)
            moves = {state: {to: ratios.of(term) for to, term in row.items()} for state, row in rows.items()}
            reduced = answers(moves, ratios.of(ZERO))
            if sum(ratio.size for ratio in reduced.values()) <= MAX_SIZE:
                flat = {key: _as_term(ratio, values) for key, ratio in reduced.items()}
                forms = [flat, *forms] if _fits(flat.values()) else forms
    if not forms:
        raise TooLarge
    if len(forms) == 1:
        # Skip the comparison, since printing a long formula to measure it takes seconds.
        return forms[0]
    return {
        key: min((form[key] for form in forms), key=lambda t: len(as_text(t.expression))) for key in forms[0]
    }


def _fits(terms: Collection[Term]) -> bool:
    """Whether the terms are within the limit on size, and SymPy could read their text back."""
    return sum(term.size for term in terms) <= MAX_SIZE and all(
        is_parseable(term.expression) for term in terms
    )


def _as_term(ratio: Ratio, values: PresentValues) -> Term:
    """Convert a fraction to a term. Long coefficients become decimals if the degree is low enough."""
    if ratio.bits > LONG_BITS and max(ratio.degrees) <= _MAX_ROUNDED_DEGREE:
        return Term(with_decimals(ratio.expression(scaled=True), values), ratio.size)
    return Term(ratio.expression(scaled=False), ratio.size)


def simplest(term: Term, values: PresentValues) -> Term:
    """Return the shorter of the term's two forms: nested as it is, or as one fraction."""
    return solve_chain({SOURCE: {SINK: term}}, None, values)[0]


def with_fractions(term: Term) -> Term:
    """Return the term with its decimals as exact fractions, so that further arithmetic stays exact."""
    fractions = {x: Term.of(x).expression for x in term.expression.atoms(sympy.Float)}
    return Term(term.expression.xreplace(fractions), term.size)
