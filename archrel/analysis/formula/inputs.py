"""A model's probabilities, rates and times, as terms in the chosen symbols.

The terms are built from the model's parsed expressions. SymPy is never given a user's text to parse.
"""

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
from archrel.analysis.formula.terms import (
    JUMPS,
    ONE,
    ZERO,
    Term,
    apply_irrational,
    combine,
    survival_probability,
)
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
    "exp": lambda term: apply_irrational(sympy.exp, term),
    "log": lambda term: apply_irrational(sympy.log, term),
}
# The functions that have jumps or corners. True is 1 and false is 0. They avoid Piecewise, because SymPy
# multiplies out the conditions of nested ones.
_NONSMOOTH: dict[str, Callable[..., Any]] = {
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
    return combine(_NONSMOOTH[name], *terms) if name in _NONSMOOTH else _ARITHMETIC[name](*terms)


class SymbolicInputs:
    """Gives each number of a model as a term. The parameters named in `symbols` stay symbols.

    A caller may fill in two mappings, both keyed by module:

    - `survivals` makes a module's reliability a symbol. It holds the symbol and, if the module fails at a
      rate, the rate times the time of the visit that the symbol refers to.
    - `rates` holds the constant rate that replaces a time-varying law.
    """

    def __init__(self, model: Architecture, symbols: Collection[str]) -> None:
        # A model without a `source` was changed after it was read, so its formulas may be out of date.
        self.formulas = model.formulas if model.source else {}
        self.model = model
        self.survivals: dict[int, tuple[Term, Term | None]] = {}
        self.rates: dict[int, Term] = {}
        self._interfaces = list(model.interfaces)
        self.parameters: dict[str, Term] = {}
        for key, definition in self.formulas.items():  # a parameter comes after those that it uses
            if key[0] == "parameter":
                name = str(key[1])
                self.parameters[name] = (
                    Term(sympy.Symbol(name)) if name in symbols else self._fold(definition)
                )
        self.model = self._with_possible_transitions(model) if symbols else model

    def _fold(self, expression: Expression) -> Term:
        return expression.fold(self._leaf, _apply)

    def _leaf(self, instruction: Instruction) -> Term:
        """Return the term for a number, a parameter or a unit of time in an expression."""
        if instruction.kind == "number":
            return Term.of(Decimal(instruction.text))
        if instruction.kind != "unit" and instruction.text in self.parameters:
            return self.parameters[instruction.text]
        model_unit = SECONDS[self.model.time_unit or DEFAULT_UNIT]
        return Term.of(Fraction(SECONDS[read_unit(instruction.text)]) / Fraction(model_unit))

    def value(self, number: float, *key: str | Names) -> Term:
        """Return the term for the model's formula under `key`, or for `number` if there is none."""
        return self._fold(self.formulas[key]) if key in self.formulas else Term.of(number)

    def chance(self, chance: Chance, *key: str) -> Term:
        """Like `value`, for a probability. One near 1 is built from its complement, which has more digits."""
        if key in self.formulas or chance.value < 0.5:
            return self.value(chance.value, *key)
        return ONE - Term.of(chance.complement)

    def _with_possible_transitions(self, model: Architecture) -> Architecture:
        """Return the model in which a transition is possible if its probability is 0 only at present.

        Such a probability depends on a symbol, so the formula must cover the transition. The same goes for
        the start and for the classes of variables.
        """
        flow = model.flow
        start, weights = flow.start.copy(), flow.weights.data.copy()
        for target in np.flatnonzero(start == 0).tolist():
            start[target] = not self.value(0, "start", *model.named([target])).is_number
        for entry in np.flatnonzero(weights == 0).tolist():
            history = model.named(flow.key(int(np.searchsorted(flow.weights.indptr, entry, "right")) - 1))
            (name,) = model.named([int(flow.weights.indices[entry])])
            weights[entry] = not self.value(0, "transition", history, name).is_number

        def with_possible(row: Mapping[str, float], *key: str) -> dict[str, float]:
            return {name: w or float(not self.value(0, *key, name).is_number) for name, w in row.items()}

        variables = {
            v: replace(x, initial=with_possible(x.initial, "initial", v)) for v, x in model.variables.items()
        }
        records = dict(model.records)
        for module, record in model.records.items():
            if record.sets:
                sets = {
                    v: with_possible(row, "sets", model.modules[module], v) for v, row in record.sets.items()
                }
                records[module] = replace(record, sets=sets)
        same_flow = (start == flow.start).all() and (weights == flow.weights.data).all()
        if same_flow and (variables, records) == (dict(model.variables), dict(model.records)):
            return model
        # Those transitions now have the weight 1. It only puts them in the chain: `rows` uses their formulas.
        flow = replace(flow, start=start, weights=with_data(flow.weights, weights))
        extended = replace(model, flow=flow, variables=variables, records=records)
        try:
            review(extended)
        except InputError as error:
            reason = "at other values of the parameters,"
            raise InputError([replace(f, message=f"{reason} {f.message}") for f in error.faults]) from None
        return extended

    def rows(self, survival: Callable[[int], Term] | None = None) -> Rows:
        """Return the transition probabilities of the chain, with SOURCE for START and SINK for END.

        Without `survival`, nothing fails. With it, each transition is multiplied by the `survival` of the
        state that it leaves, and by that of the interface that it crosses.
        """
        model, chain = self.model, self.model.chain
        names, pairs = model.named(chain.visited.tolist()), list(model.interfaces)
        start = self._row(model.start_weights(), "start")
        initial = {
            name: self._row(model.variables[name].initial, "initial", name) for name in chain.variables
        }
        first = np.flatnonzero(chain.start).tolist()
        rows = {
            SOURCE: {state: start[names[state]] * self._class_probability(initial, state) for state in first}
        }
        if chain.empty:
            rows[SOURCE][SINK] = start[END]
        used = set(chain.row.tolist())
        flow_rows = {
            r: self._row(row, "transition", key) for r, (key, row) in enumerate(model.rows()) if r in used
        }
        for state in range(chain.size):
            chances, sets, row = flow_rows[int(chain.row[state])], self._sets(state), {}
            for move in range(chain.moves.indptr[state], chain.moves.indptr[state + 1]):
                target = int(chain.moves.indices[move])
                row[target] = chances[names[target]] * self._class_probability(sets, target)
                if survival and chain.interface is not None and chain.interface[move] >= 0:
                    row[target] *= self._interface_survival(pairs[chain.interface[move]])
            if chain.end[state]:
                row[SINK] = chances[END]
            survives = survival(state) if survival else ONE
            rows[state] = {target: survives * p for target, p in row.items()}
        return rows

    def _row(self, weights: Mapping[str, float], *key: str | Names) -> dict[str, Term]:
        return self.normalized({target: self.value(w, *key, target) for target, w in weights.items()})

    @staticmethod
    def normalized(weights: dict[Key, Term]) -> dict[Key, Term]:
        """Return the weights divided by their sum, unless the sum is 1 for all values of the symbols."""
        total = sum(weights.values(), ZERO)
        if not total.is_number and _is_one(total):
            return weights
        return {key: term / total for key, term in weights.items()}

    def _classes(self, state: int) -> dict[str, str]:
        """Return the class that each variable has on entering the state."""
        chain = self.model.chain
        numbers = () if chain.values is None else chain.values[state].tolist()
        return {v: self.model.variables[v].classes[n] for v, n in zip(chain.variables, numbers, strict=True)}

    def _sets(self, state: int) -> dict[str, dict[str, Term]]:
        """Return the distribution of the new class of each variable that a visit to the state sets.

        The first matching `when` entry that has `sets` decides. If there is none, the module's own `sets` do.
        """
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

    def _class_probability(self, rows: Mapping[str, Mapping[str, Term]], state: int) -> Term:
        """Return the probability that variables with the distributions `rows` take the state's classes."""
        return math.prod((row[self._classes(state)[name]] for name, row in rows.items()), start=ONE)

    def _interface_survival(self, interface: tuple[int, int]) -> Term:
        return self._law_survival(self.model.interfaces[interface], "interface", *self.model.named(interface))

    def _law_survival(self, law: PerVisit, *key: str) -> Term:
        """Return 1 minus the law's failure probability. `key` is the key of that probability's formula."""
        if key in self.formulas:
            return ONE - self.value(0, *key)
        if law.failures is not None and law.visits is not None:
            return ONE - Term.of(law.failures) / Term.of(law.visits)
        return self.chance(Chance(law.survival, law.probability))

    def survival(self, state: int) -> Term:
        """Return the probability that a visit to the state survives the module's own failure law."""
        return self._survival(int(self.model.chain.module[state]), lambda: self.time(state))

    def arrival(self, caller: int, callee: int, is_retry: bool) -> Term:
        """Return the probability that a call survives its interface and the callee's own failure law.

        If `is_retry`, the callee's `failure_on_retry` replaces that law, where it has one.
        """
        model, hierarchy = self.model, self.model.hierarchy
        interface = model.interface(caller, callee)
        crossing = ONE if interface < 0 else self._interface_survival(self._interfaces[interface])
        if is_retry and (law := hierarchy.inherited(callee, "failure_on_retry")):
            source = model.modules[hierarchy.source(callee, "failure_on_retry")]
            return crossing * self._law_survival(law, "failure_on_retry", source)
        return crossing * self._survival(callee, lambda: self.call_time(callee))

    def _survival(self, module: int, time: Callable[[], Term]) -> Term:
        rate = self.rate(module)
        if module in self.survivals:
            symbol, reference_exposure = self.survivals[module]
            return symbol if reference_exposure is None else symbol ** (rate * time() / reference_exposure)
        return self.per_visit(module) if rate.expression == 0 else survival_probability(rate * time())

    def _source(self, module: int, key: str) -> str:
        """Return the name of the module or operation from which `module` takes its `key`."""
        return self.model.modules[self.model.hierarchy.source(module, key)]

    def per_visit(self, module: int) -> Term:
        """Return the probability of surviving the module's per-visit law, or 1 if it has no such law."""
        name, law = self._source(module, "law"), self.model.laws[module]
        if ("reliability", name) in self.formulas:
            return self.value(1, "reliability", name)
        return self._law_survival(law, "probability", name) if isinstance(law, PerVisit) else ONE

    def rate(self, module: int) -> Term:
        if module in self.rates:
            return self.rates[module]
        return self.value(float(self.model.laws.rate[module]), "rate", self._source(module, "law"))

    def time(self, state: int) -> Term:
        """Return the time of a visit: that of the longest matching history in `times`, or the module's."""
        model, history = self.model, self.model.chain.history(state)
        for suffix in (history[first:] for first in range(len(history))):
            if suffix in model.times:
                return self.value(model.times[suffix], "times", model.named(suffix))
        return self.call_time(history[-1])

    def call_time(self, module: int) -> Term:
        """Return the module's own `time`, stated or inherited. It is the time that a call to it takes."""
        if math.isnan(time := float(self.model.time[module])):
            name = quote(self.model.modules[module])
            raise InputError(f"at other values of the parameters, {name} needs a time. Add one.")
        return self.value(time, "time", self._source(module, "time"))


def _is_one(total: Term) -> bool:
    """Whether a sum such as p * q + p * (1 - q) + 1 - p is 1 for all values of its symbols.

    It is tested numerically at two arbitrary points. That proves nothing for a function with jumps or
    corners, so for those the answer is no.
    """
    symbols = sorted(total.expression.free_symbols, key=str)
    if total.expression.has(*JUMPS, sympy.Abs, sympy.Min, sympy.Max):
        return False
    for seed in (1, 2):
        values = {s: sympy.Float(1, 60) / (seed + sympy.prime(k + 2) ** 0.5) for k, s in enumerate(symbols)}
        value = total.expression.xreplace(values).evalf(60)
        if not (value.is_real and abs(value - 1) < 1e-45):
            return False
    return True
