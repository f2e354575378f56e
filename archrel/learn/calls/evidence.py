"""Counts the evidence for a model of calls: each caller's policy, and the cause of each failure.

A policy is what a caller does when a call fails: it may retry, call a fallback, carry on or fail. An
execution is one observed call of an operation, and is a node of a call tree. When one fails, the failure is
blamed either on a call that it made or on the operation's own work. Counts are sums of weights, so they are
fractions where the traces were sampled.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from archrel.learn.calls import diagnosis, patterns
from archrel.learn.calls.attempts import Call, Observed, join_retries
from archrel.learn.calls.programs import Case, FittedProgram, fit_program
from archrel.learn.calls.significance import differ, upper_tail
from archrel.markov.graph import component_labels
from archrel.traces.trees import DETACHED, FAILED, OPAQUE, OVERLAPS, REQUIRED, RESENT, UNFINISHED

Key = TypeVar("Key")
# The significance level for blaming a call whose failures the caller mostly survives. The call is blamed only
# if the caller fails after it more often than the caller's own failure rate explains.
_BLAME_LEVEL = 0.05
# A caller is taken never to wait for a target if more than this share of the calls outlive the caller. The
# share is below 1 because a quick call may end in time by chance.
_NEVER_AWAITED = 0.9


def tally() -> defaultdict[Key, float]:
    return defaultdict(float)


@dataclass
class ObservedPolicy:
    """The counts that show one operation's policy for its calls to one target.

    A final failure is a call that still failed after any retries.
    """

    calls: float = 0.0
    retried: float = 0.0  # the calls with more than one attempt
    attempts: int = 1  # the most attempts seen in one call
    # The calls that succeeded on a retry, and the final failures, each by their number of failed attempts.
    recovered: dict[int, float] = field(default_factory=tally)
    lost: dict[int, float] = field(default_factory=tally)
    # The final failures, by the targets that were then called as fallbacks. The key () means none.
    replaced: dict[tuple[int, ...], float] = field(default_factory=tally)
    as_fallback: float = 0.0  # the calls that were themselves the fallback of another
    survived: float = 0.0  # the final failures with no fallback after which the caller succeeded
    fatal: float = 0.0  # the final failures with no fallback that are blamed for the caller's failure
    # The parts of those two counts in which the execution had already called this target.
    survived_later: float = 0.0
    fatal_later: float = 0.0
    # The last three divide up the calls of the executions that succeeded.
    awaited: float = 0.0  # the caller waited for the result
    detached: float = 0.0  # it did not wait
    required: float = 0.0  # it did not wait, but the run's outcome still depends on the call

    @property
    def by_position(self) -> tuple[tuple[float, float], tuple[float, float]] | None:
        """The (survived, all) final failures of an execution's first call to the target, and of later ones.

        It is None unless the caller survives the two at significantly different rates.
        """
        later = self.survived_later, self.survived_later + self.fatal_later
        first = self.survived - later[0], self.survived + self.fatal - later[1]
        return (first, later) if differ(*first, *later) else None

    @property
    def is_mixed(self) -> bool:
        """Whether the caller often survives a failure of the same call, and often does not."""
        parts = self.by_position or [(self.survived, self.survived + self.fatal)]
        return any(diagnosis.is_mixed(survived, failures - survived) for survived, failures in parts)

    @property
    def is_intricate(self) -> bool:
        """Whether the retries and fallbacks vary so much that a policy over several calls may cause them."""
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
    """The executions of an operation, as trials of its own work apart from the calls that it makes.

    An execution that a failed call ended is censored: it says nothing of the work that would have followed.
    """

    made: float = 0.0  # all executions
    early: float = 0.0  # failures of its own work before any known call
    late: float = 0.0  # failures of its own work after a call
    cut_short: float = 0.0  # failures that are blamed on a call

    @property
    def failures(self) -> float:
        return self.early + self.late

    @property
    def visits(self) -> float:
        """The number of trials for which `failures / visits` is the Kaplan-Meier estimate.

        The estimate has two stages, the work before the calls and the work after them.
        """
        if not (self.late and self.cut_short):
            return self.made
        survival = (1 - self.early / self.made) * (1 - self.late / (self.made - self.early - self.cut_short))
        return max(float(round(self.failures / (1 - survival))), self.failures)


class Evidence:
    """What the observed call trees show of each operation's policies and failures.

    `expected` holds fallbacks that are known beforehand, in the form of the attribute `fallbacks`.
    """

    def __init__(
        self, observed: Observed, expected: Mapping[int, dict[int, dict[int, bool]]] | None = None
    ) -> None:
        self.observed, self._expected = observed, expected or {}
        self.calls: dict[int, list[Call]] = {}  # by node
        # By operation and target: each fallback, and whether it is also called when the target succeeds.
        self.fallbacks: dict[int, dict[int, dict[int, bool]]] = {}
        # By operation and target: the redundant group that the target belongs to.
        self.groups: dict[int, dict[int, patterns.RedundantGroup]] = {}
        # By operation and fallback: the target that an open circuit breaker skips in favour of it.
        self.breakers: dict[int, dict[int, int]] = {}
        self.policies: dict[int, dict[int, ObservedPolicy]] = {}  # by operation and target
        # The operations whose policy spans several calls, each with the program that was fitted to it.
        self.programs: dict[int, FittedProgram] = {}
        # The operations that the model cannot describe, each with a phrase that says what it does.
        self.misdescribed: dict[int, str] = {}
        # The nodes that failed because one of their calls did, each with that call's target.
        self.passed_on: dict[int, int] = {}
        edges = {
            (op, a.target)
            for op, nodes in observed.nodes.items()
            for n in nodes
            for a in observed.attempts[n]
        }
        # Operations with the same label call each other recursively.
        self.cycle = component_labels(sorted(edges), len(observed.operations))
        for operation, nodes in observed.nodes.items():
            self._study(operation, nodes)
        # By operation, and by whether the execution was a retry.
        self.trials: dict[tuple[int, bool], Trials] = defaultdict(Trials)
        # By caller and callee, of the attempts in which the callee itself did not fail: how many failed all
        # the same, in the interface, and how many there were.
        self.transfers: dict[tuple[int, int], list[float]] = defaultdict(lambda: [0.0, 0.0])
        self._count_trials()

    def _study(self, operation: int, nodes: list[int]) -> None:
        """Find one operation's fallbacks, redundant groups and circuit breakers, and count its policies."""
        observed = self.observed

        def joined(fallbacks: dict[int, dict[int, bool]]) -> patterns.Executions:
            return [
                (
                    observed.weight[node],
                    bool(observed.flags[node] & FAILED),
                    join_retries(observed.attempts[node], fallbacks),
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
            sample = [
                (weight, caller_failed, patterns.fold_groups(calls, groups))
                for weight, caller_failed, calls in sample
            ]
        self.fallbacks[operation], self.groups[operation] = fallbacks, groups
        policies = self.policies[operation] = defaultdict[int, ObservedPolicy](ObservedPolicy)
        for node, (weight, caller_failed, calls) in zip(nodes, sample, strict=True):
            self.calls[node] = calls
            for call in calls:
                for member in (call, *call.peers):
                    _count(policies[member.target], member, weight, caller_failed, is_alone=not call.peers)
        self._attribute(operation, nodes, sample)
        dated = observed.timeline[np.isin(observed.timeline, nodes)].tolist() if fallbacks else []
        self.breakers[operation] = patterns.find_breakers([self.calls[node] for node in dated], fallbacks)
        self._diagnose(operation, nodes, sample)

    def _diagnose(self, operation: int, nodes: list[int], sample: patterns.Executions) -> None:
        """If a policy for each call does not describe the operation, search for a program that does.

        If none is found, record in `misdescribed` any clear sign of what the operation does instead.
        """
        policies = self.policies[operation]
        if diagnosis.fails_on_answers(sample, self.observed):
            self.misdescribed[operation] = "fails when a callee has survived a failure of its own"
        if not any(policy.lost or policy.recovered or policy.replaced for policy in policies.values()):
            return
        sign = None
        if diagnosis.calls_depend_on_failures(sample, self.fallbacks[operation]):
            sign = "makes or skips calls depending on which others failed"
        elif diagnosis.fails_after_recovery(sample):
            sign = "fails after errors that it seems to have recovered from"
        elif any(policy.is_mixed for policy in policies.values()):
            sign = "survives some failures of a call and not others"
        elif not any(policy.is_intricate for policy in policies.values()):
            return
        fitted, cases = None, [diagnosis.case_of(calls, caller_failed) for _, caller_failed, calls in sample]
        # A program has no way to express a group found earlier, a call that is not awaited, or recursion.
        can_fit = not (
            self.groups[operation] or any(policy.detached or policy.required for policy in policies.values())
        )
        if can_fit and all(self.cycle[target] != self.cycle[operation] for target in policies):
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

    def counted_under(self, operation: int, target: int) -> int:
        """Return the target under which this target's survived and fatal failures are counted.

        That is the target itself, except that the members of a redundant group are all counted under one.
        """
        group = self.groups[operation].get(target)
        return min(group.targets) if group else target

    def _attribute(self, operation: int, nodes: list[int], sample: patterns.Executions) -> None:
        """Blame each failed execution on one of its failed calls, or else on the operation's own work.

        Of several failed calls, the one whose failures the operation survives least often is blamed.
        """
        policies, suspects = self.policies[operation], []
        # The ratio of these is the operation's own failure rate, in executions with no failed call to blame.
        own_failures, own_trials = 0.0, 0.0
        for node, (weight, caller_failed, calls) in zip(nodes, sample, strict=True):
            # Each final failure with no fallback, as its target and whether that had been called before.
            failed_calls = [
                (
                    self.counted_under(operation, call.target),
                    any(c.target == call.target for c in calls[:number]),
                )
                for number, call in enumerate(calls)
                if call.failed
                and not call.replaced_by
                and not (caller_failed and call.attempts[-1].flags & DETACHED)
            ]
            if not caller_failed:
                for target, is_later in failed_calls:
                    policies[target].survived += weight
                    policies[target].survived_later += weight * is_later
            elif awaited := [failure for failure in failed_calls if not policies[failure[0]].is_detached]:
                suspects.append((node, weight, awaited))
                continue
            if calls and not failed_calls:
                own_failures, own_trials = own_failures + weight * caller_failed, own_trials + weight

        def survival(failure: tuple[int, bool]) -> float:
            policy = policies[failure[0]]
            return (policy.survived + 0.5) / (policy.survived + policy.fatal + 1)

        blamed: dict[int, list[int]] = defaultdict(list)
        # The clear cases come first, so that their counts help to decide those with several failed calls.
        for node, weight, failed_calls in sorted(suspects, key=lambda suspect: len(set(suspect[2]))):
            culprit, is_later = min(reversed(failed_calls), key=survival)
            policies[culprit].fatal_later += weight * is_later
            policies[culprit].fatal += weight
            blamed[culprit].append(node)
        for target, failed_nodes in blamed.items():
            survived, fatal = policies[target].survived, policies[target].fatal
            if (
                own_failures
                and survived > fatal
                and upper_tail(fatal, survived + fatal, own_failures / own_trials) > _BLAME_LEVEL
            ):
                policies[target].fatal = policies[target].fatal_later = 0.0
            else:
                self.passed_on |= dict.fromkeys(failed_nodes, target)

    def _count_trials(self) -> None:
        observed = self.observed
        for node, weight in observed.roots.items():
            self._count_trial(self.trials[observed.operation[node], False], node, weight)
        for node, calls in self.calls.items():
            weight, caller = observed.weight[node], observed.operation[node]
            for call in members(calls):
                transfers, is_retry = self.transfers[caller, call.target], False
                for attempt in call.attempts:
                    if not (flags := observed.flags[attempt.node]) & UNFINISHED:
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
    """Yield each call, and the other calls of its redundant group."""
    for call in calls:
        yield call
        yield from call.peers


def _count(policy: ObservedPolicy, call: Call, weight: float, caller_failed: bool, is_alone: bool) -> None:
    """Add one call to the counts. `is_alone` says that it is not in a redundant group."""
    flags = call.attempts[0].flags
    policy.calls += weight
    if not caller_failed:
        if flags & DETACHED:
            policy.detached += weight
        elif flags & REQUIRED:
            policy.required += weight
        else:
            policy.awaited += weight
    if call.is_fallback:
        policy.as_fallback += weight
    if len(call.attempts) == 1 and not flags & (FAILED | RESENT):
        return
    # A request that is sent again after an answer, such as a redirect, does not show that failures are
    # retried. A hedged request, which is sent again before the answer, does.
    hedged = any(attempt.flags & OVERLAPS and attempt.flags & RESENT for attempt in call.attempts)
    failures = sum(attempt.flags & FAILED for attempt in call.attempts)
    failed = bool(call.attempts[-1].flags & FAILED)
    made = (len(call.attempts) if hedged else failures + (not failed)) + bool(flags & RESENT)
    policy.attempts = max(policy.attempts, made)
    policy.retried += weight * (made > 1)
    if is_alone:  # a member of a redundant group may stop because another is still trying
        (policy.lost if failed else policy.recovered)[made - (not failed)] += weight
    if failed and not (call.is_last_resort and not call.replaced_by):
        policy.replaced[tuple(other.target for other in call.replaced_by)] += weight
