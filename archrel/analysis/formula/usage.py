"""The run without failures as terms: visits, and the mean rates at which varying laws count."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import assert_never

import sympy

from archrel.analysis.formula.calls import counts, probability, shares
from archrel.analysis.formula.elimination import SINK, SOURCE
from archrel.analysis.formula.forms import Values, exactly, simplest, solved
from archrel.analysis.formula.inputs import Inputs, Rows
from archrel.analysis.formula.terms import ONE, ZERO, Term, call
from archrel.arguments import argument
from archrel.errors import InputError, quote
from archrel.model.call_sites import outline
from archrel.model.calls import Call, Choice, Outline, Repeat, Series
from archrel.model.curves import GrowthCurve
from archrel.model.laws import Intensity
from archrel.solve.calls.graph import call_graph


def called(inputs: Inputs, top: dict[int, Term]) -> dict[int, Term]:
    """How often each module is called, given the visits that the chain makes."""
    model, calls = inputs.model, dict[int, Term]()
    for (caller,) in reversed(call_graph(model).components):
        visits = exactly(top.get(caller, ZERO)) + calls.get(caller, ZERO)
        for name, mean in _mean_calls(inputs, outline(model.hierarchy.tree(caller)), visits):
            calls[model.number(name)] = calls.get(model.number(name), ZERO) + mean
    return calls


def _mean_calls(inputs: Inputs, step: Outline, runs: Term) -> Iterator[tuple[str, Term]]:
    """Each callee with how often it is called, if the step `runs` so often."""
    match step:
        case Call():
            yield step.callee, runs
        case Series():
            for member in step.members:
                yield from _mean_calls(inputs, member, runs)
        case Choice():
            for option, share in zip(step.options, shares(inputs, step), strict=True):
                yield from _mean_calls(inputs, option, runs * share)
        case Repeat():
            count = sum((Term.of(n) * chance for n, chance in counts(inputs, step).items()), ZERO)
            yield from _mean_calls(inputs, step.body, runs * probability(inputs, step) * count)
        case _:
            assert_never(step)


def mean_rates(inputs: Inputs, modules: Sequence[int], values: Values) -> dict[int, Term]:
    """As in `solve.averaging`: a law's mean over its module's time in a run that reaches it."""
    model, visited = inputs.model, inputs.model.chain.module.tolist()
    rows = inputs.rows()
    states = {s: exactly(term) for s, term in solved(rows, list(range(len(visited))), values).items()}
    top = dict.fromkeys(visited, ZERO)
    for state, module in enumerate(visited):
        top[module] += states[state]
    calls, rates = called(inputs, top), {}
    is_called = call_graph(model).called
    for module in modules:
        each = inputs.call_time(module) if is_called[module] else ZERO
        total = calls.get(module, ZERO) * each
        total += sum((states[s] * inputs.time(s) for s, m in enumerate(visited) if m == module), ZERO)
        stay = each  # of a fallback, which no run without failures calls
        if total.expression != 0:
            reach = exactly(solved(_hitting(inputs, rows, module), None, values)[0])
            stay = exactly(simplest(total / reach, values))
        law = model.laws.varying[module]
        rates[module] = ZERO if stay.expression == 0 else _cumulative(model.modules[module], law, stay) / stay
    return rates


def _hitting(inputs: Inputs, rows: Rows, module: int) -> Rows:
    """The chain whose sink is the first visit to, or call of, the module."""
    missed, hitting = _missing(inputs, module), {}
    for state, row in rows.items():
        passed = ONE if state == SOURCE else missed[int(inputs.model.chain.module[state])]
        hitting[state] = {to: p * passed for to, p in row.items() if to != SINK} | {SINK: passed.complement()}
    return hitting


def _missing(inputs: Inputs, module: int) -> dict[int, Term]:
    """For a visit to each module, the chance that it is not `module` and leads to no call of it."""
    model, missed = inputs.model, dict[int, Term]()

    def chance(step: Outline) -> Term:
        match step:
            case Call():
                return missed[model.number(step.callee)]
            case Series():
                return math.prod(map(chance, step.members), start=ONE)
            case Choice():
                options = [chance(option) for option in step.options]
                if all(option.expression == 1 for option in options):
                    return ONE
                return sum(
                    (p * option for p, option in zip(shares(inputs, step), options, strict=True)), ZERO
                )
            case Repeat():
                if (once := chance(step.body)).expression == 1:
                    return ONE
                every = sum((p * once ** Term.of(n) for n, p in counts(inputs, step).items()), ZERO)
                return ONE - probability(inputs, step) * every.complement()
            case _:
                assert_never(step)

    for (caller,) in call_graph(model).components:
        missed[caller] = ZERO if caller == module else chance(outline(model.hierarchy.tree(caller)))
    return missed


def _cumulative(name: str, law: Intensity, time: Term) -> Term:
    """The integral of a law over `time`."""
    if time.is_number:
        return Term.of(float(law.cumulative(0.0, float(time.expression))))
    if not isinstance(law.curve, GrowthCurve) or "s" not in law.curve.parameters:
        raise InputError(
            f"the intensity of {quote(name)} varies in time, and its integral has no closed form here. "
            f"Add 'frozen: true' to its law, or use {argument('symbols', 'modules')}."
        )
    alpha, beta, s = (Term.of(float(law.curve.parameters[key])) for key in ("alpha", "beta", "s"))
    age = Term.of(law.age)
    # Unevaluated, since SymPy would unroll a whole or half-whole s into a sum of that many terms.
    late = sympy.uppergamma((s + ONE).expression, (beta * (age + time)).expression, evaluate=False)
    early = call(sympy.uppergamma, s + ONE, beta * age)
    return alpha * (early - Term(late, time.size + 3))
