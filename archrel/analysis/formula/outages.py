"""Outages as indicators within a term, and the term's mean over them, by Shannon decomposition.

Given the resources, the modules are up or down independently. So the modules' indicators are averaged out
first, which brings in those of the resources, and then these are.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from archrel.analysis.formula.inputs import Inputs
from archrel.analysis.formula.terms import ONE, ZERO, Term, TooLarge, combine

_MOST_STEPS = 60_000  # subterms visited, which take some seconds


def at_least(need: int, chances: Sequence[Term]) -> Term:
    """That `need` of some independent events occur: k out of n."""
    if need == len(chances):
        return math.prod(chances, start=ONE)
    if len({chance.expression for chance in chances}) == 1:  # the binomial distribution
        n, p = len(chances), chances[0]
        short = (
            Term.of(math.comb(n, k)) * p ** Term.of(k) * (ONE - p) ** Term.of(n - k) for k in range(need)
        )
        return ONE - sum(short, ZERO)
    exactly = [ONE] + [ZERO] * (need - 1)
    for p in chances:
        exactly = [
            same * (ONE - p) + fewer * p for same, fewer in zip(exactly, [ZERO, *exactly], strict=False)
        ]
    return ONE - sum(exactly, ZERO)


class Outages:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._model = inputs, inputs.model
        self._resources = {name: Term(sympy.Dummy()) for name in self._model.resources}
        self._modules = {
            m: Term(sympy.Dummy()) for m, record in self._model.records.items() if record.can_be_down
        }

    def is_up(self, module: int) -> Term:
        return self._modules.get(self._model.hierarchy.owner(module), ONE)

    def mean(self, term: Term) -> Term:
        present = term.expression.free_symbols
        modules = {
            up.expression: self._given(m) for m, up in self._modules.items() if up.expression in present
        }
        resources = {
            up.expression: self._inputs.chance(self._model.resources[name], "resource", name)
            for name, up in self._resources.items()
        }
        return _Mean(resources).of(_Mean(modules).of(term.expression).expression)

    def _given(self, module: int) -> Term:
        """The chance that a module is up, given the resources."""
        record, name = self._model.records[module], self._model.modules[module]

        def on(resources: Sequence[str]) -> Term:
            return math.prod((self._resources[resource] for resource in resources), start=ONE)

        own = self._inputs.chance(record.availability, "availability", name) if record.availability else ONE
        replicas = [()] * record.replicas if isinstance(record.replicas, int) else record.replicas
        return on(record.runs_on) * at_least(record.need, [own * on(needs) for needs in replicas])


class _Mean:
    """Over independent indicators, each 1 with its chance. Only the factors that share one are conditioned on it."""

    def __init__(self, chances: Mapping[Any, Term]) -> None:
        self._chances, self._order = chances, {indicator: place for place, indicator in enumerate(chances)}
        self._facts: dict[Any, tuple[frozenset[Any], int]] = {}
        self._means: dict[Any, Term] = {}
        self._given: dict[tuple[Any, Any, int], Term] = {}

    def of(self, expression: Any) -> Term:
        indicators, size = self._about(expression)
        if not indicators:
            return Term(expression, size)
        if expression not in self._means:
            self._means[expression] = self._mean(expression)
        return self._means[expression]

    def _mean(self, expression: Any) -> Term:
        if expression.is_Add:
            return sum(map(self.of, expression.args), ZERO)
        factors = sympy.Mul.make_args(expression)
        uses = Counter(indicator for factor in factors for indicator in self._about(factor)[0])
        pivot = max(uses, key=lambda indicator: (uses[indicator], self._order[indicator]))
        if len(factors) > 1 and uses[pivot] == 1:
            return math.prod(map(self.of, factors), start=ONE)
        bound, linked = {pivot}, []
        while joining := [f for f in factors if f not in linked and self._about(f)[0] & bound]:
            linked += joining
            bound = bound.union(*(self._about(factor)[0] for factor in joining))
        part, chance = sympy.Mul(*linked), self._chances[pivot]
        up, down = (self.of(self._setting(part, pivot, value).expression) for value in (1, 0))
        mean = up if up.expression == down.expression else chance * up + chance.complement() * down
        return mean * self.of(sympy.Mul(*(factor for factor in factors if factor not in linked)))

    def _setting(self, expression: Any, indicator: Any, value: int) -> Term:
        """Rebuilt as terms, which round what SymPy's own substitution would work out to millions of digits."""
        indicators, size = self._about(expression)
        if indicator not in indicators or expression == indicator:
            return Term.of(value) if expression == indicator else Term(expression, size)
        key = (expression, indicator, value)
        if key not in self._given:
            parts = [self._setting(part, indicator, value) for part in expression.args]
            self._given[key] = parts[0] ** parts[1] if expression.is_Pow else combine(expression.func, *parts)
        return self._given[key]

    def _about(self, expression: Any) -> tuple[frozenset[Any], int]:
        """The indicators in an expression, and its size."""
        if expression not in self._facts:
            if len(self._facts) + len(self._given) > _MOST_STEPS:
                raise TooLarge
            parts = [self._about(part) for part in expression.args]
            own = frozenset([expression] if expression in self._chances else ())
            self._facts[expression] = own.union(*(found for found, _ in parts)), sum(n for _, n in parts) or 1
        return self._facts[expression]
