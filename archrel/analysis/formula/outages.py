"""Average a formula over the outages of modules and resources, by Shannon decomposition.

In the formula, each module that can be down has an indicator: a symbol that is 1 if the module is up and 0 if
not. Given the states of the resources, the modules are up or down independently. So the modules' indicators
are averaged out first. That brings in the resources' indicators, which are averaged out next.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from archrel.analysis.formula.inputs import SymbolicInputs
from archrel.analysis.formula.terms import ONE, ZERO, Term, TooLarge, combine

_MAX_SUBEXPRESSIONS = 60_000  # the limit on the subexpressions that one average visits: some seconds of work


def at_least(need: int, chances: Sequence[Term]) -> Term:
    """Return the probability that at least `need` of some independent events occur (k-out-of-n)."""
    if need == len(chances):
        return math.prod(chances, start=ONE)
    if len({chance.expression for chance in chances}) == 1:  # the binomial distribution
        n, p = len(chances), chances[0]
        too_few = (
            Term.of(math.comb(n, k)) * p ** Term.of(k) * (ONE - p) ** Term.of(n - k) for k in range(need)
        )
        return ONE - sum(too_few, ZERO)
    # Entry k is the probability that exactly k of the events so far occur.
    count_probabilities = [ONE] + [ZERO] * (need - 1)
    for p in chances:
        count_probabilities = [
            same * (ONE - p) + fewer * p
            for same, fewer in zip(count_probabilities, [ZERO, *count_probabilities], strict=False)
        ]
    return ONE - sum(count_probabilities, ZERO)


class OutageIndicators:
    """Holds an indicator for each resource, and for each module that can be down."""

    def __init__(self, inputs: SymbolicInputs) -> None:
        self._inputs, self._model = inputs, inputs.model
        self._resources = {name: Term(sympy.Dummy()) for name in self._model.resources}
        self._modules = {
            m: Term(sympy.Dummy()) for m, record in self._model.records.items() if record.can_be_down
        }

    def is_up(self, module: int) -> Term:
        """Return the indicator of a module, or of an operation's module. It is 1 if that is never down."""
        return self._modules.get(self._model.hierarchy.owner(module), ONE)

    def mean(self, term: Term) -> Term:
        """Return the expected value of the term over all the indicators."""
        present = term.expression.free_symbols
        modules = {
            up.expression: self._up_given_resources(m)
            for m, up in self._modules.items()
            if up.expression in present
        }
        resources = {
            up.expression: self._inputs.chance(self._model.resources[name], "resource", name)
            for name, up in self._resources.items()
        }
        return _Expectation(resources).of(_Expectation(modules).of(term.expression).expression)

    def _up_given_resources(self, module: int) -> Term:
        """Return the probability that a module is up, as a term in the resources' indicators."""
        record, name = self._model.records[module], self._model.modules[module]

        def all_up(resources: Sequence[str]) -> Term:
            return math.prod((self._resources[resource] for resource in resources), start=ONE)

        availability = (
            self._inputs.chance(record.availability, "availability", name) if record.availability else ONE
        )
        replicas = [()] * record.replicas if isinstance(record.replicas, int) else record.replicas
        return all_up(record.runs_on) * at_least(
            record.need, [availability * all_up(needs) for needs in replicas]
        )


class _Expectation:
    """Computes expected values over independent indicators, each of which is 1 with its entry in `chances`.

    The expected value of a product splits into those of its independent factors. So only the factors that are
    linked by shared indicators are conditioned on one of them, the pivot.
    """

    def __init__(self, chances: Mapping[Any, Term]) -> None:
        self._chances, self._order = chances, {indicator: index for index, indicator in enumerate(chances)}
        self._inspected: dict[Any, tuple[frozenset[Any], int]] = {}
        self._means: dict[Any, Term] = {}
        self._substitutions: dict[tuple[Any, Any, int], Term] = {}

    def of(self, expression: Any) -> Term:
        indicators, size = self._indicators_and_size(expression)
        if not indicators:
            return Term(expression, size)
        if expression not in self._means:
            self._means[expression] = self._mean(expression)
        return self._means[expression]

    def _mean(self, expression: Any) -> Term:
        if expression.is_Add:
            return sum(map(self.of, expression.args), ZERO)
        factors = sympy.Mul.make_args(expression)
        uses = Counter(indicator for factor in factors for indicator in self._indicators_and_size(factor)[0])
        pivot = max(uses, key=lambda indicator: (uses[indicator], self._order[indicator]))
        if len(factors) > 1 and uses[pivot] == 1:
            return math.prod(map(self.of, factors), start=ONE)
        linked_indicators, linked = {pivot}, []
        while joining := [
            f for f in factors if f not in linked and self._indicators_and_size(f)[0] & linked_indicators
        ]:
            linked += joining
            linked_indicators = linked_indicators.union(
                *(self._indicators_and_size(factor)[0] for factor in joining)
            )
        part, chance = sympy.Mul(*linked), self._chances[pivot]
        up, down = (self.of(self._substitute(part, pivot, value).expression) for value in (1, 0))
        mean = up if up.expression == down.expression else chance * up + chance.complement() * down
        return mean * self.of(sympy.Mul(*(factor for factor in factors if factor not in linked)))

    def _substitute(self, expression: Any, indicator: Any, value: int) -> Term:
        """Return the expression with `value` substituted for the indicator.

        It is rebuilt with the arithmetic of `Term`, which rounds long numbers. SymPy's own substitution would
        compute them exactly, to millions of digits.
        """
        indicators, size = self._indicators_and_size(expression)
        if indicator not in indicators or expression == indicator:
            return Term.of(value) if expression == indicator else Term(expression, size)
        key = (expression, indicator, value)
        if key not in self._substitutions:
            parts = [self._substitute(part, indicator, value) for part in expression.args]
            self._substitutions[key] = (
                parts[0] ** parts[1] if expression.is_Pow else combine(expression.func, *parts)
            )
        return self._substitutions[key]

    def _indicators_and_size(self, expression: Any) -> tuple[frozenset[Any], int]:
        """Return the indicators in an expression, and its size."""
        if expression not in self._inspected:
            if len(self._inspected) + len(self._substitutions) > _MAX_SUBEXPRESSIONS:
                raise TooLarge
            parts = [self._indicators_and_size(part) for part in expression.args]
            own = frozenset([expression] if expression in self._chances else ())
            self._inspected[expression] = (
                own.union(*(inner for inner, _ in parts)),
                sum(n for _, n in parts) or 1,
            )
        return self._inspected[expression]
