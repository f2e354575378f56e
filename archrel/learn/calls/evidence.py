"""The counts behind a model of calls: what each caller did about failures, and which failures were whose own."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from archrel.learn.calls import diagnosis, patterns
from archrel.learn.calls.attempts import Call, Observed, join_retries
from archrel.learn.calls.programs import Case, Fitted, fit_program
from archrel.learn.calls.significance import differ, upper_tail
from archrel.markov.graph import component_labels
from archrel.traces.trees import DETACHED, FAILED, OPAQUE, OVERLAPS, REQUIRED, RESENT, UNFINISHED

Key = TypeVar("Key")
# The caller's own failures explain those that followed a failed call, unless so many have a chance below this.
_EXPLAINED = 0.05
# A caller never waits for a call if this share outlive it. A quick call may end in time by chance.
_NEVER_AWAITED = 0.9


def tally() -> defaultdict[Key, float]:
    return defaultdict(float)


@dataclass
class Conduct:
    """What one operation did with its calls to one target."""

    calls: float = 0.0
    retried: float = 0.0
    attempts: int = 1  # the most seen
    recovered: dict[int, float] = field(default_factory=tally)  # calls that succeeded, by failed attempts
    lost: dict[int, float] = field(default_factory=tally)  # calls that failed for good, by the same
    replaced: dict[tuple[int, ...], float] = field(default_factory=tally)  # the latter, by their fallbacks
    as_fallback: float = 0.0
    survived: float = 0.0  # final failures with no fallback, after which the caller succeeded
    fatal: float = 0.0  # and after which it failed, with nothing else to explain that
    survived_later: float = 0.0  # the part of each that was not the caller's first call to this target
    fatal_later: float = 0.0
    awaited: float = 0.0  # these three count the calls of callers that succeeded
    detached: float = 0.0
    required: float = 0.0

    @property
    def by_position(self) -> tuple[tuple[float, float], tuple[float, float]] | None:
        """Survived and all failures of the first call and of later ones, if the caller treats them differently."""
        later = self.survived_later, self.survived_later + self.fatal_later
        first = self.survived - later[0], self.survived + self.fatal - later[1]
        return (first, later) if differ(*first, *later) else None

    @property
    def is_mixed(self) -> bool:
        """Whether like failures are sometimes survived and sometimes not."""
        parts = self.by_position or [(self.survived, self.survived + self.fatal)]
        return any(diagnosis.is_mixed(survived, of - survived) for survived, of in parts)

    @property
    def is_intricate(self) -> bool:
        """Whether the rules need so many cases that one policy over several calls may be behind them."""
        fallbacks, most = sum(map(bool, self.replaced)), max(self.lost.values(), default=0)
        limits_vary = diagnosis.is_mixed(most, sum(self.lost.values()) - most)
        return bool(self.retried and (fallbacks > 1 or (limits_vary and (fallbacks or self.by_position))))

    @property
    def is_detached(self) -> bool:
        return self.detached > _NEVER_AWAITED * (self.awaited + self.detached)

    @property
    def is_required(self) -> bool:
        return self.required > _NEVER_AWAITED * (self.awaited + self.required)


@dataclass
class Trials:
    """Attempts at an operation's own work. One that a failed call ended says nothing of the work after it."""

    made: float = 0.0
    early: float = 0.0  # own failures before any call
    late: float = 0.0
    cut_short: float = 0.0

    @property
    def failures(self) -> float:
        return self.early + self.late

    @property
    def visits(self) -> float:
        """The number of trials that gives the Kaplan-Meier estimate, with own work before and after the calls."""
        if not (self.late and self.cut_short):
            return self.made
        survival = (1 - self.early / self.made) * (1 - self.late / (self.made - self.early - self.cut_short))
        return max(float(round(self.failures / (1 - survival))), self.failures)


class Evidence:
    """`expected` holds fallbacks that are known beforehand, in the form of `fallbacks`."""

    def __init__(
        self, observed: Observed, expected: Mapping[int, dict[int, dict[int, bool]]] | None = None
    ) -> None:
        self.observed, self._expected = observed, expected or {}
        self.calls: dict[int, list[Call]] = {}  # by node
        # These are by operation, and the first four then by target.
        self.fallbacks: dict[int, dict[int, dict[int, bool]]] = {}
        self.groups: dict[int, dict[int, patterns.Group]] = {}
        self.breakers: dict[int, dict[int, int]] = {}
        self.conduct: dict[int, dict[int, Conduct]] = {}
        self.programs: dict[int, Fitted] = {}  # which replace the rules for single calls
        self.misdescribed: dict[int, str] = {}  # what neither can describe
        # The nodes that failed because a call of theirs did, each with that call's target.
        self.passed_on: dict[int, int] = {}
        edges = {
            (op, a.target)
            for op, nodes in observed.nodes.items()
            for n in nodes
            for a in observed.attempts[n]
        }
        self.cycle = component_labels(sorted(edges), len(observed.operations))
        for operation, nodes in observed.nodes.items():
            self._study(operation, nodes)
        self.trials: dict[tuple[int, bool], Trials] = defaultdict(Trials)  # by operation, and whether a retry
        self.transfers: dict[tuple[int, int], list[float]] = defaultdict(lambda: [0.0, 0.0])  # lost, and all
        self._count_trials()

    def _study(self, operation: int, nodes: list[int]) -> None:
        seen = self.observed

        def joined(fallbacks: dict[int, dict[int, bool]]) -> patterns.Sample:
            return [
                (
                    seen.weight[node],
                    bool(seen.flags[node] & FAILED),
                    join_retries(seen.attempts[node], fallbacks),
                )
                for node in nodes
            ]

        fallbacks = patterns.find_fallbacks(sample := joined({}))
        for target, others in self._expected.get(operation, {}).items():
            fallbacks[target] = others | fallbacks.get(target, {})
        if fallbacks:
            for _, _, calls in (sample := joined(fallbacks)):
                patterns.claim_fallbacks(calls, fallbacks)
        if groups := patterns.find_groups(sample):
            sample = [(weight, died, patterns.fold_groups(calls, groups)) for weight, died, calls in sample]
        self.fallbacks[operation], self.groups[operation] = fallbacks, groups
        conduct = self.conduct[operation] = defaultdict[int, Conduct](Conduct)
        for node, (weight, died, calls) in zip(nodes, sample, strict=True):
            self.calls[node] = calls
            for call in calls:
                for member in (call, *call.peers):
                    _count(conduct[member.target], member, weight, died, is_alone=not call.peers)
        self._attribute(operation, nodes, sample)
        dated = seen.timeline[np.isin(seen.timeline, nodes)].tolist() if fallbacks else []
        self.breakers[operation] = patterns.find_breakers([self.calls[node] for node in dated], fallbacks)
        self._diagnose(operation, nodes, sample)

    def _diagnose(self, operation: int, nodes: list[int], sample: patterns.Sample) -> None:
        """Where the rules misdescribe the operation, search for a program that does not, or else say what is wrong."""
        conduct = self.conduct[operation]
        if diagnosis.fails_on_answers(sample, self.observed):
            self.misdescribed[operation] = "fails when a callee has survived a failure of its own"
        if not any(own.lost or own.recovered or own.replaced for own in conduct.values()):
            return
        sign = None
        if diagnosis.calls_depend_on_failures(sample, self.fallbacks[operation]):
            sign = "makes or skips calls depending on which others failed"
        elif diagnosis.fails_after_recovery(sample):
            sign = "fails after errors that it seems to have recovered from"
        elif any(own.is_mixed for own in conduct.values()):
            sign = "survives some failures of a call and not others"
        elif not any(own.is_intricate for own in conduct.values()):
            return
        fitted, cases = None, [diagnosis.case_of(calls, died) for _, died, calls in sample]
        is_plain = not (
            self.groups[operation] or any(own.detached or own.required for own in conduct.values())
        )
        if is_plain and all(self.cycle[target] != self.cycle[operation] for target in conduct):
            weights: dict[Case, float] = tally()
            for case, (weight, _, _) in zip(cases, sample, strict=True):
                weights[case] += weight
            fitted = fit_program(weights, diagnosis.failure_free_paths(sample))
        if fitted:
            self.programs[operation] = fitted
            for node, case in zip(nodes, cases, strict=True):
                self.passed_on.pop(node, None)
                if case in fitted.fatal:
                    self.passed_on[node] = next(
                        target for target, results in case.results if not all(results)
                    )
        elif sign:
            self.misdescribed[operation] = sign

    def judged_as(self, operation: int, target: int) -> int:
        """The target under which the handling of this one is counted: a group has one for all its members."""
        group = self.groups[operation].get(target)
        return min(group.targets) if group else target

    def _attribute(self, operation: int, nodes: list[int], sample: patterns.Sample) -> None:
        """Give each failure of the operation to the failed call that it survives least often, or to itself."""
        conduct, suspects = self.conduct[operation], []
        own, untroubled = 0.0, 0.0
        for node, (weight, died, calls) in zip(nodes, sample, strict=True):
            lost = [
                (self.judged_as(operation, call.target), any(c.target == call.target for c in calls[:number]))
                for number, call in enumerate(calls)
                if call.failed and not call.replaced_by and not (died and call.attempts[-1].flags & DETACHED)
            ]
            if not died:
                for target, is_later in lost:
                    conduct[target].survived += weight
                    conduct[target].survived_later += weight * is_later
            elif awaited := [failure for failure in lost if not conduct[failure[0]].is_detached]:
                suspects.append((node, weight, awaited))
                continue
            if calls and not lost:
                own, untroubled = own + weight * died, untroubled + weight

        def survival(failure: tuple[int, bool]) -> float:
            known = conduct[failure[0]]
            return (known.survived + 0.5) / (known.survived + known.fatal + 1)

        blamed: dict[int, list[int]] = defaultdict(list)
        for node, weight, lost in sorted(suspects, key=lambda suspect: len(set(suspect[2]))):
            culprit, is_later = min(reversed(lost), key=survival)
            conduct[culprit].fatal_later += weight * is_later
            conduct[culprit].fatal += weight
            blamed[culprit].append(node)
        for target, victims in blamed.items():
            survived, fatal = conduct[target].survived, conduct[target].fatal
            if (
                own
                and survived > fatal
                and upper_tail(fatal, survived + fatal, own / untroubled) > _EXPLAINED
            ):
                conduct[target].fatal = conduct[target].fatal_later = 0.0
            else:
                self.passed_on |= dict.fromkeys(victims, target)

    def _count_trials(self) -> None:
        seen = self.observed
        for node, weight in seen.roots.items():
            self._count_trial(self.trials[seen.operation[node], False], node, weight)
        for node, calls in self.calls.items():
            weight, caller = seen.weight[node], seen.operation[node]
            for call in members(calls):
                transfers, is_retry = self.transfers[caller, call.target], False
                for attempt in call.attempts:
                    if not (flags := seen.flags[attempt.node]) & UNFINISHED:
                        self._count_trial(self.trials[call.target, is_retry], attempt.node, weight)
                        if not flags & FAILED:
                            transfers[0] += weight * (attempt.flags & FAILED)
                            transfers[1] += weight
                    is_retry = bool(attempt.flags & FAILED) and caller not in self.programs

    def _count_trial(self, trials: Trials, node: int, weight: float) -> None:
        trials.made += weight
        if (flags := self.observed.flags[node]) & FAILED:
            if node in self.passed_on:
                trials.cut_short += weight
            elif self.observed.attempts[node] and not flags & OPAQUE:
                trials.late += weight
            else:
                trials.early += weight


def members(calls: list[Call]) -> Iterator[Call]:
    for call in calls:
        yield call
        yield from call.peers


def _count(conduct: Conduct, call: Call, weight: float, died: bool, is_alone: bool) -> None:
    flags = call.attempts[0].flags
    conduct.calls += weight
    if not died:
        if flags & DETACHED:
            conduct.detached += weight
        elif flags & REQUIRED:
            conduct.required += weight
        else:
            conduct.awaited += weight
    if call.is_fallback:
        conduct.as_fallback += weight
    if len(call.attempts) == 1 and not flags & (FAILED | RESENT):
        return
    # A resend after an answer, such as a redirect, shows no retry of failures. A hedged one does.
    hedged = any(attempt.flags & OVERLAPS and attempt.flags & RESENT for attempt in call.attempts)
    failures = sum(attempt.flags & FAILED for attempt in call.attempts)
    failed = bool(call.attempts[-1].flags & FAILED)
    made = (len(call.attempts) if hedged else failures + (not failed)) + bool(flags & RESENT)
    conduct.attempts = max(conduct.attempts, made)
    conduct.retried += weight * (made > 1)
    if is_alone:  # a member of a redundant group may stop because another is still trying
        (conduct.lost if failed else conduct.recovered)[made - (not failed)] += weight
    if failed and not (call.is_last_resort and not call.replaced_by):
        conduct.replaced[tuple(other.target for other in call.replaced_by)] += weight
