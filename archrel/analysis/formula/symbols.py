"""Choose which of a model's numbers stay symbols in a formula, and find their present values."""

from __future__ import annotations

import numpy as np
import sympy

from archrel.analysis.formula.forms import PresentValues
from archrel.analysis.formula.inputs import SymbolicInputs
from archrel.analysis.formula.terms import Term, survival_probability
from archrel.analysis.formula.usage import mean_rates
from archrel.errors import bad_argument, listing, quote, reading_argument, suggest
from archrel.model.architecture import Architecture
from archrel.model.calls import walk
from archrel.solve.averaging.rates import varying_modules
from archrel.solve.calls.graph import call_graph


def in_parameters(
    model: Architecture, kept: list[str], notices: list[str]
) -> tuple[SymbolicInputs, PresentValues]:
    """Return the model's numbers as terms in its parameters, and the present value of each symbol.

    The symbols are the parameters in `kept` or, if that is empty, those that depend on no other parameter.
    """
    present = SymbolicInputs(model, ())
    for name in kept:
        if name not in present.parameters:
            raise bad_argument(
                "keep", f"there is no parameter {quote(name)}. {suggest(name, present.parameters)}"
            )
    depends_on = {
        n: present.formulas["parameter", n].names & present.parameters.keys() for n in present.parameters
    }
    # A parameter is opaque if it has an effect that no recorded formula shows, so it cannot be a symbol. The
    # parameters on which it depends are then opaque too.
    opaque = set(model.opaque) | _in_orphaned_formulas(model)
    for name in reversed(depends_on):
        opaque |= depends_on[name] if name in opaque else set()
    wanted = kept or [name for name in depends_on if not depends_on[name]]
    if fixed := [name for name in wanted if name in opaque]:
        notices.append(
            f"Held at the present value: {listing(fixed)}. A parameter cannot stay a symbol if it gives a whole "
            "number (attempts, count, need, replicas), or if a figure is derived from it, as by a growth law, "
            "evidence, traces or scenarios. 'archrel sweep' can vary it."
        )
    chosen = [name for name in wanted if name not in opaque]
    inputs = SymbolicInputs(model, chosen)
    values = {sympy.Symbol(name): present.parameters[name].expression for name in chosen}
    if varying := varying_modules(inputs.model):
        inputs.rates = mean_rates(inputs, varying, values)
    return inputs, values


def _in_orphaned_formulas(model: Architecture) -> set[str]:
    """Return the parameters in those formulas of steps that no step of the model refers to.

    This happens where two steps in the file amend the same learned call. The call takes values from both, but
    keeps the formulas of only one.
    """
    locations = {step.where for record in model.records.values() for step in walk(record.calls)}
    orphaned = (
        formula for key, formula in model.formulas.items() if key[0] == "step" and key[1] not in locations
    )
    return {name for formula in orphaned for name in formula.names}


def in_modules(
    model: Architecture, averaged: Architecture, kept: list[str], notices: list[str]
) -> tuple[SymbolicInputs, PresentValues]:
    """Return the model's numbers as terms in the modules' reliabilities, and each symbol's present value.

    A symbol stands for a failure law, and so also for the operations that inherit that law. If `kept` is not
    empty, only the modules in it get symbols. `averaged` is the model with each time-varying law replaced by
    its mean rate.
    """
    inputs, graph, hierarchy = SymbolicInputs(model, ()), call_graph(model), model.hierarchy
    inputs.rates = {module: Term.of(float(averaged.laws.rate[module])) for module in model.laws.varying}
    with reading_argument("keep"):
        chosen = {model.number(name) for name in kept}
    sharing: dict[int, list[int]] = {}
    for module in sorted(graph.modules):
        source = hierarchy.source(module, "law")
        source = next(m for m in hierarchy.lineage(module) if m in chosen or m == source)
        if source in chosen or not chosen:
            sharing.setdefault(source, []).append(module)
    if unused := sorted(chosen - sharing.keys()):
        notices.append(
            f"No visit or call fails by the law of {listing(model.named(unused))}, so it has no symbol."
        )
    values, uneven, is_called = {}, [], graph.called
    for source, modules in sorted(sharing.items()):
        value, reference_exposure = inputs.per_visit(modules[0]), None
        if averaged.laws.rate[modules].any():
            exposures = [e for module in modules for e in _exposures(inputs, module, bool(is_called[module]))]
            reference_exposure = max(exposures, key=lambda term: term.expression)
            if reference_exposure.expression == 0:  # such a visit cannot fail
                continue
            if model.time[source] > 0:
                reference_exposure = inputs.rate(
                    max(modules, key=averaged.laws.rate.item)
                ) * inputs.call_time(source)
            if len({term.expression for term in exposures}) > 1:
                uneven.append(model.modules[source])
            value = survival_probability(reference_exposure)
        symbol = Term(sympy.Symbol(model.modules[source]))
        inputs.survivals |= dict.fromkeys(modules, (symbol, reference_exposure))
        values[symbol.expression] = value.expression
    if uneven:
        notices.append(
            f"Visits to {listing(uneven)} differ in time. The symbol is the reliability of a visit that takes the "
            "module's 'time' (else of its longest), and other visits are powers of it."
        )
    return inputs, values


def _exposures(inputs: SymbolicInputs, module: int, is_called: bool) -> list[Term]:
    """Return the rate times the time for each state that visits the module, and for any call to it."""
    times = [inputs.time(state) for state in np.flatnonzero(inputs.model.chain.module == module).tolist()]
    return [inputs.rate(module) * time for time in times + ([inputs.call_time(module)] if is_called else [])]
