"""Formulas for a run in which nothing fails: its calls, and the mean rate of each time-varying law."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import assert_never

import sympy

from archrel.analysis.formula.calls import counts, probability, shares
from archrel.analysis.formula.elimination import SINK, SOURCE
from archrel.analysis.formula.forms import PresentValues, simplest, solve_chain, with_fractions
from archrel.analysis.formula.inputs import Rows, SymbolicInputs
from archrel.analysis.formula.terms import ONE, ZERO, Term, apply_irrational
from archrel.arguments import argument
from archrel.errors import InputError, quote
from archrel.model.call_sites import outline
from archrel.model.calls import Call, Choice, Outline, Repeat, Series
from archrel.model.curves import GrowthCurve
from archrel.model.laws import Intensity
from archrel.solve.calls.graph import call_graph


def expected_calls(inputs: SymbolicInputs, chain_visits: dict[int, Term]) -> dict[int, Term]:
    """Return the expected number of calls to each module, given the visits that the chain makes to each."""
    model, calls = inputs.model, dict[int, Term]()
    for (caller,) in reversed(call_graph(model).components):
        visits = with_fractions(chain_visits.get(caller, ZERO)) + calls.get(caller, ZERO)
        for name, mean in _mean_calls(inputs, outline(model.hierarchy.tree(caller)), visits):
            calls[model.number(name)] = calls.get(model.number(name), ZERO) + mean
    return calls


def _mean_calls(inputs: SymbolicInputs, step: Outline, runs: Term) -> Iterator[tuple[str, Term]]:
    """Yield each callee with its expected number of calls, if the step is executed `runs` times."""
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


def mean_rates(inputs: SymbolicInputs, modules: Sequence[int], values: PresentValues) -> dict[int, Term]:
    """Return the constant rate that replaces the time-varying law of each of `modules`.

    As in `solve.averaging`, it is the law's mean over the expected time that a run spends in the module,
    given that the run reaches it.
    """
    model, visited = inputs.model, inputs.model.chain.module.tolist()
    rows = inputs.rows()
    state_visits = {
        s: with_fractions(term) for s, term in solve_chain(rows, list(range(len(visited))), values).items()
    }
    chain_visits = dict.fromkeys(visited, ZERO)
    for state, module in enumerate(visited):
        chain_visits[module] += state_visits[state]
    calls, rates = expected_calls(inputs, chain_visits), {}
    is_called = call_graph(model).called
    for module in modules:
        call_time = inputs.call_time(module) if is_called[module] else ZERO
        total = calls.get(module, ZERO) * call_time
        total += sum((state_visits[s] * inputs.time(s) for s, m in enumerate(visited) if m == module), ZERO)
        # A fallback has a total time of 0, since no run without failures calls it. It gets the time of one
        # call.
        sojourn = call_time
        if total.expression != 0:
            reach = with_fractions(solve_chain(_hitting_chain(inputs, rows, module), None, values)[0])
            sojourn = with_fractions(simplest(total / reach, values))
        law = model.laws.varying[module]
        rates[module] = (
            ZERO if sojourn.expression == 0 else _cumulative(model.modules[module], law, sojourn) / sojourn
        )
    return rates


def _hitting_chain(inputs: SymbolicInputs, rows: Rows, module: int) -> Rows:
    """Return the chain that goes to SINK at the first visit or call to the module, and never at END.

    Its probability of reaching SINK is the probability that a run reaches the module.
    """
    missed, hitting = _miss_probabilities(inputs, module), {}
    for state, row in rows.items():
        passed = ONE if state == SOURCE else missed[int(inputs.model.chain.module[state])]
        hitting[state] = {to: p * passed for to, p in row.items() if to != SINK} | {SINK: passed.complement()}
    return hitting


def _miss_probabilities(inputs: SymbolicInputs, module: int) -> dict[int, Term]:
    """Return, for each module, the probability that a visit to it neither is nor leads to one to `module`."""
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
    """Return the integral of a law's intensity from now over `time`.

    If `time` holds symbols, this needs a closed form. Only the growth curves of the gamma form have one here,
    and they are those with a parameter `s`.
    """
    if time.is_number:
        return Term.of(float(law.cumulative(0.0, float(time.expression))))
    if not isinstance(law.curve, GrowthCurve) or "s" not in law.curve.parameters:
        raise InputError(
            f"the intensity of {quote(name)} varies in time, and its integral has no closed form here. "
            f"Add 'frozen: true' to its law, or use {argument('symbols', 'modules')}."
        )
    alpha, beta, s = (Term.of(float(law.curve.parameters[key])) for key in ("alpha", "beta", "s"))
    age = Term.of(law.age)
    # Leave it unevaluated. For an integer or half-integer s, SymPy would expand it into about s terms.
    late = sympy.uppergamma((s + ONE).expression, (beta * (age + time)).expression, evaluate=False)
    early = apply_irrational(sympy.uppergamma, s + ONE, beta * age)
    return alpha * (early - Term(late, time.size + 3))
