"""The chance that a visit's calls succeed, as a term.

A retry keeps the choices beneath it, so under one a step is a mixture: each way that its choices can fall, with
the chance of success given that way. Elsewhere the mean of the mixture is enough. Whether a module is up stays
an indicator, to be averaged over at the end (see `outages`).
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, assert_never

from archrel.analysis.formula.inputs import Inputs
from archrel.analysis.formula.outages import Outages, at_least
from archrel.analysis.formula.terms import ONE, ZERO, Term, TooLarge
from archrel.model.call_sites import callees
from archrel.model.calls import Call, Choice, Fallback, Handler, Node, Quorum, Repeat, Retry, Series, Survived
from archrel.model.laws import Chance
from archrel.solve.calls.graph import call_graph

_MOST_WAYS = 2000  # of the choices under one retry; each adds a few symbols to the formula at the least


class Mixture(NamedTuple):
    ways: list[tuple[Term, Term]]  # the probability of each, and the chance of success in it
    chooses: bool = False  # whether a choice lies beneath, even one between equal chances

    @property
    def mean(self) -> Term:
        return sum((weight * success for weight, success in self.ways), ZERO)


def _certain(success: Term) -> Mixture:
    return Mixture([(ONE, success)])


def _merged(ways: Iterable[tuple[Term, Term]], chooses: bool) -> Mixture:
    merged: dict[Any, tuple[Term, Term]] = {}
    for weight, success in ways:
        if weight.expression != 0:
            merged[success.expression] = (merged.get(success.expression, (ZERO,))[0] + weight, success)
    return Mixture(list(merged.values()), chooses)


def _joined(join: Callable[..., Term], *parts: Mixture) -> Mixture:
    """Of steps that make their choices independently."""
    if math.prod(len(part.ways) for part in parts) > _MOST_WAYS:
        raise TooLarge
    ways = (
        (math.prod((weight for weight, _ in way), start=ONE), join(*(success for _, success in way)))
        for way in itertools.product(*(part.ways for part in parts))
    )
    return _merged(ways, any(part.chooses for part in parts))


def _series(parts: Iterable[Mixture]) -> Mixture:
    found = _certain(ONE)
    for part in parts:
        found = _joined(operator.mul, found, part)
    return found


def _repeated(part: Mixture, count: int) -> Mixture:
    if count and len(part.ways) == 1:
        return part._replace(ways=[(ONE, part.ways[0][1] ** Term.of(count))])
    if count > _MOST_WAYS**0.5:
        raise TooLarge
    return _series([part] * count)


def _either(first: Term, second: Term) -> Term:
    return ONE - first.complement() * second.complement()


def _tried(first: Term, again: Term, attempts: int) -> Term:
    if attempts == 1:
        return first
    return ONE - first.complement() * again.complement() ** Term.of(attempts - 1)


class _Context(NamedTuple):
    """What lies above a step."""

    caller: int
    retried: bool  # some retry lies above, so the ways that the choices can fall must be kept apart
    again: bool = False  # the caller is trying this group again


class Calls:
    """The rules are those of `solve.calls.expression`, against which every formula is checked.

    The calls must not be recursive.
    """

    def __init__(self, inputs: Inputs, outages: Outages) -> None:
        self._inputs, self._outages, self._model = inputs, outages, inputs.model
        self._work: dict[tuple[int, bool], Mixture] = {}
        self.doubtful: list[str] = []  # see `_check_choice`
        graph = call_graph(self._model)
        nested = graph.nested_attempts()
        for (module,) in graph.components:  # callees first, so that a deep graph needs no deep recursion
            if nested[module] == 1:
                self._visit(module, retried=False)

    def work(self, module: int) -> Term:
        """That the module is up and its steps succeed: all of a visit but its own law."""
        return self._visit(module, retried=False).mean

    def _visit(self, module: int, *, retried: bool) -> Mixture:
        if (module, retried) not in self._work:
            steps = self._step(self._model.hierarchy.tree(module), _Context(module, retried))
            self._work[module, retried] = _series([_certain(self._outages.is_up(module)), steps])
        return self._work[module, retried]

    def _step(self, step: Node, context: _Context) -> Mixture:
        match step:
            case Call():
                return self._attempts(step, 1, context)
            case Retry():
                tried = self._attempts(step.body, step.attempts, context, step.where)
                return tried if context.retried else Mixture([(ONE, tried.mean)], tried.chooses)
            case Series():
                return _series([self._step(member, context) for member in step.members])
            case Choice():
                options = (self._step(option, context) for option in step.options)
                return self._choice(list(zip(shares(self._inputs, step), options, strict=True)), context)
            case Repeat():
                body, taken = self._step(step.body, context), probability(self._inputs, step)
                repeats = [(p, _repeated(body, n)) for n, p in counts(self._inputs, step).items()]
                made = self._choice(repeats, context)
                return self._choice([(taken, made), (taken.complement(), _certain(ONE))], context)
            case Quorum():
                members = [self._step(member, context) for member in step.members]
                return _joined(lambda *each: at_least(step.need, each), *members)
            case Fallback():
                return _joined(_either, self._step(step.body, context), self._step(step.fallback, context))
            case Handler():
                body, handled = self._step(step.body, context), self._handled(step)
                return body if handled is None else _joined(_either, body, _certain(handled))
            case _:
                assert_never(step)

    def _attempts(self, body: Node, attempts: int, context: _Context, where: str = "") -> Mixture:
        """Up to `attempts` tries of the body, which is at `where` in the file."""
        inside = context._replace(retried=context.retried or attempts > 1)
        if isinstance(body, Call):
            callee = self._model.number(body.callee)
            first, later = (
                self._inputs.arrival(context.caller, callee, again) for again in (context.again, True)
            )
            work = self._visit(callee, retried=inside.retried)
            return _joined(lambda r: _tried(first * r, later * r, attempts), work)
        if isinstance(body, Choice):  # a retry keeps the choice, so the chosen option is tried again
            options = zip(body.options, body.wheres, strict=True)
            tried = (self._attempts(option, attempts, context, location) for option, location in options)
            return self._choice(list(zip(shares(self._inputs, body), tried, strict=True)), context)
        group = self._step(body, inside)
        if group.chooses:
            self._check_choice(body, where)
            return _joined(lambda r: _tried(r, r, attempts), group)
        return _certain(_tried(group.mean, self._step(body, inside._replace(again=True)).mean, attempts))

    def _check_choice(self, group: Node, where: str) -> None:
        """Note a retried group that ignores `failure_on_retry` here, because it holds a choice.

        The solver does use that law if the choice is certain at the present values, so the two may disagree.
        """
        model = self._model
        if any(model.hierarchy.inherited(model.number(n), "failure_on_retry") for n in callees(group)):
            self.doubtful.append(where)

    def _choice(self, options: Sequence[tuple[Term, Mixture]], context: _Context) -> Mixture:
        possible = [(chance, option) for chance, option in options if chance.expression != 0]
        if all(option == possible[0][1] for _, option in possible):
            return possible[0][1]._replace(chooses=possible[0][1].chooses or len(possible) > 1)
        if not context.retried:
            return Mixture([(ONE, sum((chance * option.mean for chance, option in possible), ZERO))], True)
        return _merged(((p * weight, r) for p, option in possible for weight, r in option.ways), True)

    def _handled(self, step: Handler) -> Term | None:
        """The chance that the caller carries on, or None if that is unknown."""
        if isinstance(step.handling, Survived):
            return Term.of(step.handling.survived) / Term.of(step.handling.of)
        if isinstance(step.handling, Chance):
            return self._inputs.chance(step.handling, "step", step.where, "handled")
        return None


def probability(inputs: Inputs, step: Repeat[Node]) -> Term:
    return inputs.chance(step.probability, "step", step.where, "probability") if step.probability else ONE


def counts(inputs: Inputs, step: Repeat[Node]) -> dict[int, Term]:
    if isinstance(step.count, int):
        return {step.count: ONE}
    weights = {
        n: inputs.value(weight, "step", step.where, "count", str(n)) for n, weight in step.count.items()
    }
    return inputs.normalized(weights)


def shares(inputs: Inputs, step: Choice[Node]) -> list[Term]:
    weights = {
        option: inputs.value(weight, "step", where, "weight")
        for option, (weight, where) in enumerate(zip(step.weights, step.wheres, strict=True))
    }
    return list(inputs.normalized(weights).values())
