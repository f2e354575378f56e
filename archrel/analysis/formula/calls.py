"""The probability that the calls of a visit succeed, as a symbolic term.

A retry repeats the random choices that the first attempt made: the same option, the same count. So beneath a
retry, a step is a mixture with a branch for each outcome of its choices. Elsewhere the mean of the mixture is
enough. Whether a module is up stays in the term as a 0-or-1 indicator, which `outages` averages out at the
end.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, assert_never

from archrel.analysis.formula.inputs import SymbolicInputs
from archrel.analysis.formula.outages import OutageIndicators, at_least
from archrel.analysis.formula.terms import ONE, ZERO, Term, TooLarge
from archrel.model.call_sites import callees
from archrel.model.calls import Call, Choice, Fallback, Handler, Node, Quorum, Repeat, Retry, Series, Survived
from archrel.model.laws import Chance
from archrel.solve.calls.graph import call_graph

# The limit on the branches of a mixture. Each branch adds at least a few symbols to the formula.
_MAX_BRANCHES = 2000


class Mixture(NamedTuple):
    """The probability that a step succeeds, for each outcome of the random choices within it."""

    branches: list[tuple[Term, Term]]  # each branch's probability, and the probability of success given it
    has_choice: bool = False  # whether the step holds a choice, even one whose branches were merged

    @property
    def mean(self) -> Term:
        return sum((weight * success for weight, success in self.branches), ZERO)


def _single_branch(success: Term) -> Mixture:
    """Return the mixture of a step that makes no choice."""
    return Mixture([(ONE, success)])


def _merged(branches: Iterable[tuple[Term, Term]], has_choice: bool) -> Mixture:
    """Return the mixture of these branches, without impossible ones, and with equal ones merged."""
    merged: dict[Any, tuple[Term, Term]] = {}
    for weight, success in branches:
        if weight.expression != 0:
            merged[success.expression] = (merged.get(success.expression, (ZERO,))[0] + weight, success)
    return Mixture(list(merged.values()), has_choice)


def _combined(join: Callable[..., Term], *parts: Mixture) -> Mixture:
    """Combine steps whose choices are independent. `join` combines their probabilities of success."""
    if math.prod(len(part.branches) for part in parts) > _MAX_BRANCHES:
        raise TooLarge
    branches = (
        (
            math.prod((weight for weight, _ in combination), start=ONE),
            join(*(success for _, success in combination)),
        )
        for combination in itertools.product(*(part.branches for part in parts))
    )
    return _merged(branches, any(part.has_choice for part in parts))


def _series(parts: Iterable[Mixture]) -> Mixture:
    total = _single_branch(ONE)
    for part in parts:
        total = _combined(operator.mul, total, part)
    return total


def _repeated(part: Mixture, count: int) -> Mixture:
    """Return the mixture of `count` executions of a step in series, each with choices of its own."""
    if count and len(part.branches) == 1:
        return part._replace(branches=[(ONE, part.branches[0][1] ** Term.of(count))])
    if count > _MAX_BRANCHES**0.5:
        raise TooLarge
    return _series([part] * count)


def _either(first: Term, second: Term) -> Term:
    """Return the probability that at least one of two independent events occurs."""
    return ONE - first.complement() * second.complement()


def _any_attempt(first: Term, later: Term, attempts: int) -> Term:
    """Return the probability that some attempt succeeds, given that of the first and of each later one."""
    if attempts == 1:
        return first
    return ONE - first.complement() * later.complement() ** Term.of(attempts - 1)


class _Context(NamedTuple):
    """What a step needs to know about the steps and calls that enclose it."""

    caller: int
    under_retry: bool  # some retry encloses the step, so the outcomes of its choices must be kept apart
    is_retry: bool = False  # this is a later attempt of a group, so `failure_on_retry` applies


class CallTerms:
    """Builds the probability of success of each module's calls, which must not be recursive.

    The rules are those of `solve.calls.expression`. Every formula is checked against that numerical solver.
    """

    def __init__(self, inputs: SymbolicInputs, outages: OutageIndicators) -> None:
        self._inputs, self._outages, self._model = inputs, outages, inputs.model
        self._work: dict[tuple[int, bool], Mixture] = {}
        self.ambiguous_retries: list[str] = []  # the locations that `_note_if_ambiguous` records
        graph = call_graph(self._model)
        nested = graph.nested_attempts()
        for (module,) in graph.components:  # callees first, so that a deep graph needs no deep recursion
            if nested[module] == 1:
                self._visit(module, under_retry=False)

    def work(self, module: int) -> Term:
        """Return the probability that the module is up and its steps succeed. Its own law is left out."""
        return self._visit(module, under_retry=False).mean

    def _visit(self, module: int, *, under_retry: bool) -> Mixture:
        if (module, under_retry) not in self._work:
            steps = self._step(self._model.hierarchy.tree(module), _Context(module, under_retry))
            self._work[module, under_retry] = _series([_single_branch(self._outages.is_up(module)), steps])
        return self._work[module, under_retry]

    def _step(self, step: Node, context: _Context) -> Mixture:
        match step:
            case Call():
                return self._attempts(step, 1, context)
            case Retry():
                tried = self._attempts(step.body, step.attempts, context, step.where)
                return tried if context.under_retry else Mixture([(ONE, tried.mean)], tried.has_choice)
            case Series():
                return _series([self._step(member, context) for member in step.members])
            case Choice():
                options = (self._step(option, context) for option in step.options)
                return self._choice(list(zip(shares(self._inputs, step), options, strict=True)), context)
            case Repeat():
                body, taken = self._step(step.body, context), probability(self._inputs, step)
                repeats = [(p, _repeated(body, n)) for n, p in counts(self._inputs, step).items()]
                made = self._choice(repeats, context)
                return self._choice([(taken, made), (taken.complement(), _single_branch(ONE))], context)
            case Quorum():
                members = [self._step(member, context) for member in step.members]
                return _combined(lambda *each: at_least(step.need, each), *members)
            case Fallback():
                return _combined(_either, self._step(step.body, context), self._step(step.fallback, context))
            case Handler():
                body, handled = self._step(step.body, context), self._handled(step)
                return body if handled is None else _combined(_either, body, _single_branch(handled))
            case _:
                assert_never(step)

    def _attempts(self, body: Node, attempts: int, context: _Context, where: str = "") -> Mixture:
        """Return the mixture of up to `attempts` tries of `body`, whose location in the file is `where`."""
        inside = context._replace(under_retry=context.under_retry or attempts > 1)
        if isinstance(body, Call):
            callee = self._model.number(body.callee)
            first, later = (
                self._inputs.arrival(context.caller, callee, is_retry)
                for is_retry in (context.is_retry, True)
            )
            work = self._visit(callee, under_retry=inside.under_retry)
            return _combined(lambda r: _any_attempt(first * r, later * r, attempts), work)
        if isinstance(body, Choice):
            # A retry does not choose again: it tries the option that was chosen.
            options = zip(body.options, body.wheres, strict=True)
            tried = (self._attempts(option, attempts, context, location) for option, location in options)
            return self._choice(list(zip(shares(self._inputs, body), tried, strict=True)), context)
        group = self._step(body, inside)
        if group.has_choice:
            self._note_if_ambiguous(body, where)
            return _combined(lambda r: _any_attempt(r, r, attempts), group)
        return _single_branch(
            _any_attempt(group.mean, self._step(body, inside._replace(is_retry=True)).mean, attempts)
        )

    def _note_if_ambiguous(self, group: Node, where: str) -> None:
        """Record a retried group whose `failure_on_retry` the formula ignores, because it holds a choice.

        The numerical solver does apply that law if the choice is certain at the parameters' present values,
        so the two may disagree.
        """
        model = self._model
        if any(model.hierarchy.inherited(model.number(n), "failure_on_retry") for n in callees(group)):
            self.ambiguous_retries.append(where)

    def _choice(self, options: Sequence[tuple[Term, Mixture]], context: _Context) -> Mixture:
        """Return the mixture of a random choice among `options`, each given with its probability."""
        possible = [(chance, option) for chance, option in options if chance.expression != 0]
        if all(option == possible[0][1] for _, option in possible):
            return possible[0][1]._replace(has_choice=possible[0][1].has_choice or len(possible) > 1)
        if not context.under_retry:
            return Mixture([(ONE, sum((chance * option.mean for chance, option in possible), ZERO))], True)
        return _merged(((p * weight, r) for p, option in possible for weight, r in option.branches), True)

    def _handled(self, step: Handler) -> Term | None:
        """Return the probability that the caller carries on after a failure, or None if that is unknown."""
        if isinstance(step.handling, Survived):
            return Term.of(step.handling.survived) / Term.of(step.handling.of)
        if isinstance(step.handling, Chance):
            return self._inputs.chance(step.handling, "step", step.where, "handled")
        return None


def probability(inputs: SymbolicInputs, step: Repeat[Node]) -> Term:
    """Return the probability that the step's body is not skipped."""
    return inputs.chance(step.probability, "step", step.where, "probability") if step.probability else ONE


def counts(inputs: SymbolicInputs, step: Repeat[Node]) -> dict[int, Term]:
    """Return the probability of each number of repetitions, given that the body is not skipped."""
    if isinstance(step.count, int):
        return {step.count: ONE}
    weights = {
        n: inputs.value(weight, "step", step.where, "count", str(n)) for n, weight in step.count.items()
    }
    return inputs.normalized(weights)


def shares(inputs: SymbolicInputs, step: Choice[Node]) -> list[Term]:
    """Return the probability of each option."""
    weights = {
        option: inputs.value(weight, "step", where, "weight")
        for option, (weight, where) in enumerate(zip(step.weights, step.wheres, strict=True))
    }
    return list(inputs.normalized(weights).values())
