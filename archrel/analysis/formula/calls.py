"""The chance that a visit's calls succeed, as a term.

A retry keeps the choices beneath it, so under one a step is a mixture: each way that its choices can fall, with
the chance of success given that way. Elsewhere the mean of the mixture is enough. Whether a module is up stays
an indicator, to be averaged over at the end (see `outages`).
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from archrel.analysis.formula.inputs import Inputs
from archrel.analysis.formula.outages import Outages, at_least
from archrel.analysis.formula.terms import ONE, ZERO, Term, TooLarge
from archrel.model.calls import UNKNOWN, Step, Survived, callees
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


class _Place(NamedTuple):
    caller: int
    retried: bool  # some retry lies above, so the choices must be kept apart
    again: bool = False  # the caller is trying this group again


class Calls:
    """The rules are those of `model.calling.expression`, against which every formula is checked.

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
            place = _Place(module, retried)
            steps = (self._step(step, place) for step in self._model.hierarchy.calls(module))
            self._work[module, retried] = _series([_certain(self._outages.is_up(module)), *steps])
        return self._work[module, retried]

    def _step(self, step: Step, place: _Place) -> Mixture:
        found = self._attempts(step, step.attempts, place)
        found = found if place.retried else Mixture([(ONE, found.mean)], found.chooses)
        if step.fallback:
            found = _joined(_either, found, self._step(step.fallback, place))
        if step.handled is not None and step.handled != UNKNOWN:
            found = _joined(_either, found, _certain(self._handled(step)))
        found = self._choice([(p, _repeated(found, n)) for n, p in counts(self._inputs, step).items()], place)
        taken = probability(self._inputs, step)
        return self._choice([(taken, found), (taken.complement(), _certain(ONE))], place)

    def _attempts(self, step: Step, attempts: int, place: _Place) -> Mixture:
        kept = place._replace(retried=place.retried or attempts > 1)
        if step.call is not None:
            callee = self._model.number(step.call)
            first, later = (
                self._inputs.arrival(place.caller, callee, again) for again in (place.again, True)
            )
            work = self._visit(callee, retried=kept.retried)
            return _joined(lambda r: _tried(first * r, later * r, attempts), work)
        if step.one_of:  # the choice is kept, so it is the chosen option that is tried again
            options = [option if _is_bare(option) else Step(calls=(option,)) for option in step.one_of]
            tried = (self._attempts(option, attempts, place) for option in options)
            return self._choice(list(zip(shares(self._inputs, step), tried, strict=True)), place)
        group = self._group(step, kept)
        if group.chooses and attempts > 1:
            self._check_choice(step)
        if group.chooses or attempts == 1:
            return _joined(lambda r: _tried(r, r, attempts), group)
        return _certain(_tried(group.mean, self._group(step, kept._replace(again=True)).mean, attempts))

    def _check_choice(self, step: Step) -> None:
        """A retried group uses `failure_on_retry` only while it holds no choice, which is no smooth function."""
        model = self._model
        if any(model.hierarchy.inherited(model.number(n), "failure_on_retry") for n in callees(step.members)):
            self.doubtful.append(step.where)

    def _group(self, step: Step, place: _Place) -> Mixture:
        members = [self._step(member, place) for member in step.members]
        return _joined(lambda *each: at_least(step.need, each), *members) if step.any else _series(members)

    def _choice(self, options: Sequence[tuple[Term, Mixture]], place: _Place) -> Mixture:
        possible = [(chance, option) for chance, option in options if chance.expression != 0]
        if all(option == possible[0][1] for _, option in possible):
            return possible[0][1]._replace(chooses=possible[0][1].chooses or len(possible) > 1)
        if not place.retried:
            return Mixture([(ONE, sum((chance * option.mean for chance, option in possible), ZERO))], True)
        return _merged(((p * weight, r) for p, option in possible for weight, r in option.ways), True)

    def _handled(self, step: Step) -> Term:
        if isinstance(step.handled, Survived):
            return Term.of(step.handled.survived) / Term.of(step.handled.of)
        assert isinstance(step.handled, tuple)
        return self._inputs.chance(step.handled, "step", step.where, "handled")


def _is_bare(step: Step) -> bool:
    return replace(step, weight=None, call=None, calls=(), any=(), need=1, one_of=()) == Step()


def probability(inputs: Inputs, step: Step) -> Term:
    return inputs.chance(step.probability, "step", step.where, "probability") if step.probability else ONE


def counts(inputs: Inputs, step: Step) -> dict[int, Term]:
    if isinstance(step.count, int):
        return {step.count: ONE}
    weights = {
        n: inputs.value(weight, "step", step.where, "count", str(n)) for n, weight in step.count.items()
    }
    return inputs.normalized(weights)


def shares(inputs: Inputs, step: Step) -> list[Term]:
    weights = {
        place: inputs.value(1 if option.weight is None else option.weight, "step", option.where, "weight")
        for place, option in enumerate(step.one_of)
    }
    return list(inputs.normalized(weights).values())


def mean_calls(inputs: Inputs, steps: Sequence[Step], scale: Term) -> Iterator[tuple[str, Term]]:
    """Each call with how often it is made when nothing fails."""
    for step in steps:
        count = sum((Term.of(n) * chance for n, chance in counts(inputs, step).items()), ZERO)
        mean = scale * probability(inputs, step) * count
        if step.call is not None:
            yield step.call, mean
        for option, share in zip(step.one_of, shares(inputs, step), strict=True):
            yield from mean_calls(inputs, [option], mean * share)
        yield from mean_calls(inputs, step.calls or step.any, mean)
