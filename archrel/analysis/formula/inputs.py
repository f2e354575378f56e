"""A model's numbers as terms in the chosen symbols, built from its parsed expressions and never from text."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
import sympy

from archrel.analysis.formula.elimination import SINK, SOURCE
from archrel.analysis.formula.terms import JUMPS, ONE, ZERO, Term, call, combine, decay
from archrel.arrays import with_data
from archrel.errors import InputError, quote
from archrel.expressions import Expression
from archrel.expressions.syntax import Instruction
from archrel.model.architecture import Architecture, Names
from archrel.model.flow import END
from archrel.model.laws import Chance, PerVisit
from archrel.solve.review import review
from archrel.units import DEFAULT_UNIT, SECONDS, read_unit

Rows = dict[int, dict[int, Term]]
Key = TypeVar("Key")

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
    """The parameters in `symbols` stay symbols.

    `survivals` has a symbol for the modules whose reliability is one and, for a rate law, the rate times the
    time of the visit that it stands for. `rates` takes the place of varying laws.
    """

    def __init__(self, model: Architecture, symbols: Collection[str]) -> None:
        # A model that is no longer tied to its file may have been changed under its formulas.
        self.formulas = model.formulas if model.source else {}
        self.model = model
        self.survivals: dict[int, tuple[Term, Term | None]] = {}
        self.rates: dict[int, Term] = {}
        self._interfaces = list(model.interfaces)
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

    def _leaf(self, step: Instruction) -> Term:
        if step.kind == "number":
            return Term.of(Decimal(step.text))
        if step.kind != "unit" and step.text in self.parameters:
            return self.parameters[step.text]
        own = SECONDS[self.model.time_unit or DEFAULT_UNIT]
        return Term.of(Fraction(SECONDS[read_unit(step.text)]) / Fraction(own))

    def value(self, number: float, *key: str | Names) -> Term:
        return self._fold(self.formulas[key]) if key in self.formulas else Term.of(number)

    def chance(self, chance: Chance, *key: str) -> Term:
        """A number comes from whichever of its two sides has the digits."""
        if key in self.formulas or chance.value < 0.5:
            return self.value(chance.value, *key)
        return ONE - Term.of(chance.complement)

    def _opened(self, model: Architecture) -> Architecture:
        """The model in which runs also take the steps whose probability is 0 only at the present values."""
        flow = model.flow
        start, weights = flow.start.copy(), flow.weights.data.copy()
        for target in np.flatnonzero(start == 0).tolist():
            start[target] = not self.value(0, "start", *model.named([target])).is_number
        for entry in np.flatnonzero(weights == 0).tolist():
            history = model.named(flow.key(int(np.searchsorted(flow.weights.indptr, entry, "right")) - 1))
            (name,) = model.named([int(flow.weights.indices[entry])])
            weights[entry] = not self.value(0, "transition", history, name).is_number

        def opened_row(row: Mapping[str, float], *key: str) -> dict[str, float]:
            return {name: w or float(not self.value(0, *key, name).is_number) for name, w in row.items()}

        variables = {
            v: replace(x, initial=opened_row(x.initial, "initial", v)) for v, x in model.variables.items()
        }
        records = dict(model.records)
        for module, record in model.records.items():
            if record.sets:
                sets = {
                    v: opened_row(row, "sets", model.modules[module], v) for v, row in record.sets.items()
                }
                records[module] = replace(record, sets=sets)
        same_flow = (start == flow.start).all() and (weights == flow.weights.data).all()
        if same_flow and (variables, records) == (dict(model.variables), dict(model.records)):
            return model
        # The weights of those steps are never read: they have formulas.
        flow = replace(flow, start=start, weights=with_data(flow.weights, weights))
        opened = replace(model, flow=flow, variables=variables, records=records)
        try:
            review(opened)
        except InputError as error:
            reason = "at other values of the parameters,"
            raise InputError([replace(f, message=f"{reason} {f.message}") for f in error.faults]) from None
        return opened

    def rows(self, survival: Callable[[int], Term] | None = None) -> Rows:
        """The moves of the chain: without failures, or with the interfaces and each state's `survival`."""
        model, chain = self.model, self.model.chain
        names, pairs = model.named(chain.visited.tolist()), list(model.interfaces)
        opening = self._row(model.start_weights(), "start")
        initial = {
            name: self._row(model.variables[name].initial, "initial", name) for name in chain.variables
        }
        first = np.flatnonzero(chain.start).tolist()
        rows = {SOURCE: {state: opening[names[state]] * self._drawn(initial, state) for state in first}}
        if chain.empty:
            rows[SOURCE][SINK] = opening[END]
        used = set(chain.row.tolist())
        written = {
            r: self._row(row, "transition", key) for r, (key, row) in enumerate(model.rows()) if r in used
        }
        for state in range(chain.size):
            chances, sets, row = written[int(chain.row[state])], self._sets(state), {}
            for move in range(chain.moves.indptr[state], chain.moves.indptr[state + 1]):
                target = int(chain.moves.indices[move])
                row[target] = chances[names[target]] * self._drawn(sets, target)
                if survival and chain.interface is not None and chain.interface[move] >= 0:
                    row[target] *= self._holding(pairs[chain.interface[move]])
            if chain.end[state]:
                row[SINK] = chances[END]
            kept = survival(state) if survival else ONE
            rows[state] = {target: kept * p for target, p in row.items()}
        return rows

    def _row(self, weights: Mapping[str, float], *key: str | Names) -> dict[str, Term]:
        return self.normalized({target: self.value(w, *key, target) for target, w in weights.items()})

    @staticmethod
    def normalized(weights: dict[Key, Term]) -> dict[Key, Term]:
        """Scaled to sum to 1, as the solver does, unless the weights do so at all values."""
        total = sum(weights.values(), ZERO)
        if not total.is_number and _is_one(total):
            return weights
        return {key: term / total for key, term in weights.items()}

    def _classes(self, state: int) -> dict[str, str]:
        chain = self.model.chain
        numbers = () if chain.values is None else chain.values[state].tolist()
        return {v: self.model.variables[v].classes[n] for v, n in zip(chain.variables, numbers, strict=True)}

    def _sets(self, state: int) -> dict[str, dict[str, Term]]:
        """The new classes of the variables that a visit assigns: by its first matching `when` entry, or its own."""
        if not (classes := self._classes(state)):
            return {}
        model, module = self.model, int(self.model.chain.visited[state])
        matching = (
            case
            for case, record in model.records.items()
            if record.condition is not None and record.sets is not None
            if model.hierarchy.parents[case] == module
            if all(classes[name] in allowed for name, allowed in record.condition.items())
        )
        setter = next(matching, module)
        sets = model.hierarchy.stated(setter, "sets") or {}
        return {
            v: self._row(row, "sets", model.modules[setter], v) for v, row in sets.items() if v in classes
        }

    def _drawn(self, rows: Mapping[str, Mapping[str, Term]], state: int) -> Term:
        """The chance that variables drawn from these rows take the classes of a state."""
        return math.prod((row[self._classes(state)[name]] for name, row in rows.items()), start=ONE)

    def _holding(self, interface: tuple[int, int]) -> Term:
        return self._surviving(self.model.interfaces[interface], "interface", *self.model.named(interface))

    def _surviving(self, law: PerVisit, *key: str) -> Term:
        """`key` is that of the chance of failing."""
        if key in self.formulas:
            return ONE - self.value(0, *key)
        if law.failures is not None and law.visits is not None:
            return ONE - Term.of(law.failures) / Term.of(law.visits)
        return self.chance(Chance(law.survival, law.probability))

    def survival(self, state: int) -> Term:
        """Of a visit, by the module's own law."""
        return self._survival(int(self.model.chain.module[state]), lambda: self.time(state))

    def arrival(self, caller: int, callee: int, again: bool) -> Term:
        """That a call crosses its interface and survives the callee's own law, or its law on a retry."""
        model, hierarchy = self.model, self.model.hierarchy
        interface = model.interface(caller, callee)
        crossing = ONE if interface < 0 else self._holding(self._interfaces[interface])
        if again and (law := hierarchy.inherited(callee, "failure_on_retry")):
            source = model.modules[hierarchy.source(callee, "failure_on_retry")]
            return crossing * self._surviving(law, "failure_on_retry", source)
        return crossing * self._survival(callee, lambda: self.call_time(callee))

    def _survival(self, module: int, time: Callable[[], Term]) -> Term:
        rate = self.rate(module)
        if module in self.survivals:
            symbol, usual = self.survivals[module]
            return symbol if usual is None else symbol ** (rate * time() / usual)
        return self.per_visit(module) if rate.expression == 0 else decay(rate * time())

    def _source(self, module: int, key: str) -> str:
        return self.model.modules[self.model.hierarchy.source(module, key)]

    def per_visit(self, module: int) -> Term:
        name, law = self._source(module, "law"), self.model.laws[module]
        if ("reliability", name) in self.formulas:
            return self.value(1, "reliability", name)
        return self._surviving(law, "probability", name) if isinstance(law, PerVisit) else ONE

    def rate(self, module: int) -> Term:
        if module in self.rates:
            return self.rates[module]
        return self.value(float(self.model.laws.rate[module]), "rate", self._source(module, "law"))

    def time(self, state: int) -> Term:
        model, history = self.model, self.model.chain.history(state)
        for suffix in (history[first:] for first in range(len(history))):
            if suffix in model.times:
                return self.value(model.times[suffix], "times", model.named(suffix))
        return self.call_time(history[-1])

    def call_time(self, module: int) -> Term:
        """The module's own `time`, stated or inherited."""
        if math.isnan(time := float(self.model.time[module])):
            name = quote(self.model.modules[module])
            raise InputError(f"at other values of the parameters, {name} needs a time. Add one.")
        return self.value(time, "time", self._source(module, "time"))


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
