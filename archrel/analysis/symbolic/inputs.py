"""A model's numbers as terms in the chosen symbols, built from its parsed expressions and never from text."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Collection
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from archrel.analysis.symbolic.elimination import SINK, SOURCE
from archrel.analysis.symbolic.terms import JUMPS, ONE, ZERO, Term, call, combine, decay
from archrel.arrays import with_data
from archrel.errors import InputError, quote
from archrel.expressions import Expression
from archrel.expressions.syntax import Step
from archrel.model.architecture import Architecture, Names
from archrel.model.flow import END
from archrel.model.laws import PerVisit
from archrel.model.review import review
from archrel.units import DEFAULT_UNIT, SECONDS, read_unit

Rows = dict[int, dict[int, Term]]

_ARITHMETIC: dict[str, Callable[..., Term]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": lambda term: ZERO - term,
    "sqrt": lambda term: term ** Term.of(0.5),
    "exp": lambda term: call(sympy.exp, term),
    "log": lambda term: call(sympy.log, term),
}
# Truth is 1 or 0. It is not written as Piecewise, whose conditions SymPy multiplies out when they nest.
_STEPS: dict[str, Callable[..., Any]] = {
    "abs": sympy.Abs,
    "floor": sympy.floor,
    "ceil": sympy.ceiling,
    "min": lambda *parts: sympy.Min(*parts, evaluate=all(part.is_Rational for part in parts)),
    "max": lambda *parts: sympy.Max(*parts, evaluate=all(part.is_Rational for part in parts)),
    "<": lambda a, b: sympy.Heaviside(b - a, 0),
    "<=": lambda a, b: sympy.Heaviside(b - a, 1),
    ">": lambda a, b: sympy.Heaviside(a - b, 0),
    ">=": lambda a, b: sympy.Heaviside(a - b, 1),
    "==": sympy.KroneckerDelta,
    "!=": lambda a, b: 1 - sympy.KroneckerDelta(a, b),
    "and": lambda a, b: 1 - sympy.KroneckerDelta(a * b, 0),
    "or": lambda a, b: 1 - sympy.KroneckerDelta(a, 0) * sympy.KroneckerDelta(b, 0),
    "not": lambda a: sympy.KroneckerDelta(a, 0),
}


def _apply(name: str, terms: list[Term]) -> Term:
    return combine(_STEPS[name], *terms) if name in _STEPS else _ARITHMETIC[name](*terms)


class Inputs:
    """The parameters in `symbols` stay symbols. A visit to one of `survivals` survives with that term."""

    def __init__(self, model: Architecture, symbols: Collection[str]) -> None:
        # A model that is no longer tied to its file may have been changed under its formulas.
        self.formulas = model.formulas if model.source else {}
        self.model = model
        self.survivals: dict[int, Term] = {}
        self.parameters: dict[str, Term] = {}
        for key, definition in self.formulas.items():  # each comes after those it uses
            if key[0] == "parameter":
                name = str(key[1])
                self.parameters[name] = (
                    Term(sympy.Symbol(name)) if name in symbols else self._fold(definition)
                )
        self.model = self._opened(model) if symbols else model

    def _fold(self, expression: Expression) -> Term:
        return expression.fold(self._leaf, _apply)

    def _leaf(self, step: Step) -> Term:
        if step.kind == "number":
            return Term.of(Decimal(step.text))
        if step.kind != "unit" and step.text in self.parameters:
            return self.parameters[step.text]
        own = SECONDS[self.model.time_unit or DEFAULT_UNIT]
        return Term.of(Fraction(SECONDS[read_unit(step.text)]) / Fraction(own))

    def _value(self, number: float, *key: str | Names) -> Term:
        return self._fold(self.formulas[key]) if key in self.formulas else Term.of(number)

    def _opened(self, model: Architecture) -> Architecture:
        """The model in which runs also take the steps whose probability is 0 only at the present values."""
        flow = model.flow
        start, weights = flow.start.copy(), flow.weights.data.copy()
        for target in np.flatnonzero(start == 0).tolist():
            start[target] = not self._value(0, "start", *model.named([target])).is_number
        for entry in np.flatnonzero(weights == 0).tolist():
            history = model.named(flow.key(int(np.searchsorted(flow.weights.indptr, entry, "right")) - 1))
            (name,) = model.named([int(flow.weights.indices[entry])])
            weights[entry] = not self._value(0, "transition", history, name).is_number
        if (start == flow.start).all() and (weights == flow.weights.data).all():
            return model
        # The weights of those steps are never read: they have formulas.
        opened = replace(model, flow=replace(flow, start=start, weights=with_data(flow.weights, weights)))
        try:
            review(opened)
        except InputError as error:
            reason = "at other values of the parameters,"
            raise InputError([replace(f, message=f"{reason} {f.message}") for f in error.faults]) from None
        return opened

    def rows(self, *, failing: bool) -> Rows:
        """The moves of the chain, without failures or with those of a fixed chance."""
        model, chain = self.model, self.model.chain
        modules, names = chain.module.tolist(), model.named(chain.module.tolist())
        opening = self._row(model.start_weights(), "start")
        rows = {SOURCE: {state: opening[names[state]] for state in np.flatnonzero(chain.start).tolist()}}
        if chain.empty:
            rows[SOURCE][SINK] = opening[END]
        used = set(chain.row.tolist())
        written = {
            r: self._row(row, "transition", key) for r, (key, row) in enumerate(model.rows()) if r in used
        }
        for state, module in enumerate(modules):
            chances = written[int(chain.row[state])]
            targets = chain.moves.indices[chain.moves.indptr[state] : chain.moves.indptr[state + 1]].tolist()
            row = {target: chances[names[target]] for target in targets}
            if failing:
                row = {target: p * self.handing(module, modules[target]) for target, p in row.items()}
            if chain.end[state]:
                row[SINK] = chances[END]
            survival = self.survival(state) if failing else ONE
            rows[state] = {target: survival * p for target, p in row.items()}
        return rows

    def _row(self, weights: dict[str, float], *key: str | Names) -> dict[str, Term]:
        """Scaled to sum to 1, as the solver does, unless the weights do so at all values."""
        terms = {target: self._value(weight, *key, target) for target, weight in weights.items()}
        total = sum(terms.values(), ZERO)
        if not total.is_number and _is_one(total):
            return terms
        return {target: term / total for target, term in terms.items()}

    def handing(self, caller: int, callee: int) -> Term:
        """The chance that a hand-over succeeds."""
        law, key = (
            self.model.interfaces.get((caller, callee)),
            ("interface", *self.model.named((caller, callee))),
        )
        return ONE if law is None else ONE - self._value(0, *key) if key in self.formulas else _surviving(law)

    def survival(self, state: int) -> Term:
        module = int(self.model.chain.module[state])
        if module in self.survivals:
            return self.survivals[module] ** self._length(state, module)
        rate = self.rate(module)
        return self.per_visit(module) if rate.expression == 0 else decay(rate * self.time(state))

    def per_visit(self, module: int) -> Term:
        name, law = self.model.modules[module], self.model.laws[module]
        if ("reliability", name) in self.formulas:
            return self._value(1, "reliability", name)
        if ("probability", name) in self.formulas:
            return ONE - self._value(0, "probability", name)
        return _surviving(law) if isinstance(law, PerVisit) else ONE

    def rate(self, module: int) -> Term:
        return self._value(float(self.model.laws.rate[module]), "rate", self.model.modules[module])

    def time(self, state: int) -> Term:
        model = self.model
        history, time = model.chain.history(state), float(model.chain.time[state])
        if math.isnan(time):
            raise InputError(
                f"at other values of the parameters, {quote(model.label(history))} needs a time. Add one."
            )
        for first in range(len(history)):
            if history[first:] in model.times:
                return self._value(time, "times", model.named(history[first:]))
        return self._value(time, "time", model.modules[history[-1]])

    def usual_time(self, module: int) -> Term:
        """The time of the visit that a module's symbol stands for: its own `time`, else its longest."""
        model, chain = self.model, self.model.chain
        if model.time[module] > 0:
            return self._value(float(model.time[module]), "time", model.modules[module])
        return self.time(int(np.where(chain.module == module, chain.time, -1).argmax()))

    def _length(self, state: int, module: int) -> Term:
        """How many of the module's usual visits this one counts for."""
        if not self.model.laws.rate[module] or self.usual_time(module).expression == 0:
            return ONE
        return self.time(state) / self.usual_time(module)


def _surviving(law: PerVisit) -> Term:
    if law.failures is not None and law.visits is not None:
        return ONE - Term.of(law.failures) / Term.of(law.visits)
    return ONE - Term.of(law.probability) if law.probability < 0.5 else Term.of(law.survival)


def _is_one(total: Term) -> bool:
    """Whether a sum such as p * q + p * (1 - q) + 1 - p is 1, tried at two values that are nothing special."""
    symbols = sorted(total.expression.free_symbols, key=str)
    if total.expression.has(*JUMPS, sympy.Abs, sympy.Min, sympy.Max):
        return False
    for seed in (1, 2):
        values = {s: sympy.Float(1, 60) / (seed + sympy.prime(k + 2) ** 0.5) for k, s in enumerate(symbols)}
        found = total.expression.xreplace(values).evalf(60)
        if not (found.is_real and abs(found - 1) < 1e-45):
            return False
    return True
