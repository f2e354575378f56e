"""Which of a model's numbers stay symbols, and their present values."""

from __future__ import annotations

import numpy as np
import sympy

from archrel.analysis.formula.forms import Values
from archrel.analysis.formula.inputs import Inputs
from archrel.analysis.formula.terms import Term, decay
from archrel.analysis.formula.usage import mean_rates
from archrel.errors import bad_argument, listing, quote, reading_argument, suggest
from archrel.model.architecture import Architecture
from archrel.model.calls import walk
from archrel.solve.calls.graph import call_graph


def in_parameters(model: Architecture, kept: list[str], notices: list[str]) -> tuple[Inputs, Values]:
    present = Inputs(model, ())
    for name in kept:
        if name not in present.parameters:
            raise bad_argument(
                "keep", f"there is no parameter {quote(name)}. {suggest(name, present.parameters)}"
            )
    needs = {
        n: present.formulas["parameter", n].names & present.parameters.keys() for n in present.parameters
    }
    opaque = set(model.opaque) | _in_lost_steps(model)
    for name in reversed(needs):
        opaque |= needs[name] if name in opaque else set()
    wanted = kept or [name for name in needs if not needs[name]]
    if held := [name for name in wanted if name in opaque]:
        notices.append(
            f"Held at the present value: {listing(held)}. A parameter cannot stay a symbol if it gives a whole "
            "number (attempts, count, need, replicas), or if a figure is derived from it, as by a growth law, "
            "evidence, traces or scenarios. 'archrel sweep' can vary it."
        )
    chosen = [name for name in wanted if name not in opaque]
    inputs = Inputs(model, chosen)
    values = {sympy.Symbol(name): present.parameters[name].expression for name in chosen}
    if varying := [m for m in model.laws.varying if m in call_graph(inputs.model).modules]:
        inputs.rates = mean_rates(inputs, varying, values)
    return inputs, values


def _in_lost_steps(model: Architecture) -> set[str]:
    """A learned call that two stated steps amend keeps the formulas of one. These are the other's parameters."""
    places = {step.where for record in model.records.values() for step in walk(record.calls)}
    lost = (formula for key, formula in model.formulas.items() if key[0] == "step" and key[1] not in places)
    return {name for formula in lost for name in formula.names}


def in_modules(
    model: Architecture, held: Architecture, kept: list[str], notices: list[str]
) -> tuple[Inputs, Values]:
    """A symbol stands for a law, and so also for the operations that inherit it. `held` is at its mean rates."""
    inputs, graph, hierarchy = Inputs(model, ()), call_graph(model), model.hierarchy
    inputs.rates = {module: Term.of(float(held.laws.rate[module])) for module in model.laws.varying}
    with reading_argument("keep"):
        chosen = {model.number(name) for name in kept}
    sharing: dict[int, list[int]] = {}
    for module in sorted(graph.modules):
        source = hierarchy.source(module, "law")
        source = next(m for m in hierarchy.lineage(module) if m in chosen or m == source)
        if source in chosen or not chosen:
            sharing.setdefault(source, []).append(module)
    if idle := sorted(chosen - sharing.keys()):
        notices.append(
            f"No visit or call fails by the law of {listing(model.named(idle))}, so it has no symbol."
        )
    values, uneven, is_called = {}, [], graph.called
    for source, modules in sorted(sharing.items()):
        value, usual = inputs.per_visit(modules[0]), None
        if held.laws.rate[modules].any():
            exposures = [e for module in modules for e in _exposures(inputs, module, bool(is_called[module]))]
            usual = max(exposures, key=lambda term: term.expression)
            if usual.expression == 0:  # such a visit cannot fail
                continue
            if model.time[source] > 0:
                usual = inputs.rate(max(modules, key=held.laws.rate.item)) * inputs.call_time(source)
            if len({term.expression for term in exposures}) > 1:
                uneven.append(model.modules[source])
            value = decay(usual)
        symbol = Term(sympy.Symbol(model.modules[source]))
        inputs.survivals |= dict.fromkeys(modules, (symbol, usual))
        values[symbol.expression] = value.expression
    if uneven:
        notices.append(
            f"Visits to {listing(uneven)} differ in time. The symbol is the reliability of a visit that takes the "
            "module's 'time' (else of its longest), and other visits are powers of it."
        )
    return inputs, values


def _exposures(inputs: Inputs, module: int, is_called: bool) -> list[Term]:
    """Rate times time, for each visit to the module and for a call."""
    times = [inputs.time(state) for state in np.flatnonzero(inputs.model.chain.module == module).tolist()]
    return [inputs.rate(module) * time for time in times + ([inputs.call_time(module)] if is_called else [])]
