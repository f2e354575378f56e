"""Tests for signs that an operation's policy on failures spans several of its calls.

The learner first assumes that each call has retries, fallbacks and error handling of its own. These tests
find the operations that this does not describe, and the last two functions prepare their executions for the
search in `programs.py`. An execution is one observed call of the operation, with the calls that it made.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from archrel.learn.calls.attempts import Call, Observed
from archrel.learn.calls.patterns import Executions
from archrel.learn.calls.programs import Case
from archrel.learn.calls.significance import differ
from archrel.traces.trees import FAILED

_MIN_EXECUTIONS = 5  # the fewest executions that can show a sign
# The significance level of `calls_depend_on_failures`. It is stricter than that of the other tests, since
# failures come in bursts and many sets of calls are tested.
_STRICT_LEVEL = 1e-4
Bag = frozenset[tuple[int, int]]  # a multiset of targets, as (target, number of calls) pairs


def _bag(targets: Iterable[int]) -> Bag:
    return frozenset(Counter(targets).items())


def _has_failed_attempt(calls: list[Call]) -> bool:
    return any(a.flags & FAILED for call in calls for member in (call, *call.peers) for a in member.attempts)


def calls_depend_on_failures(sample: Executions, fallbacks: Mapping[int, Mapping[int, bool]]) -> bool:
    """Whether some set of calls, retries and fallbacks aside, is made only when one of them fails."""
    with_failures = [
        (weight, calls)
        for weight, caller_failed, calls in sample
        if not caller_failed and _has_failed_attempt(calls)
    ]
    if not with_failures:
        return False
    failure_free = {
        _bag(c.target for c in calls)
        for _, caller_failed, calls in sample
        if not (caller_failed or _has_failed_attempt(calls))
    }
    if not failure_free:  # there is nothing to compare with, as where every fifth call of a long loop fails
        return False
    # The fallbacks that are also called when nothing has failed.
    called_anyway = {other for others in fallbacks.values() for other, follows in others.items() if follows}
    unusual: dict[Bag, float] = defaultdict(float)  # the sets of calls never seen without a failure
    for weight, calls in with_failures:
        kept = [call for call in calls if not call.is_fallback or call.target in called_anyway]
        # The next turn of a loop looks like a retry, so the set is also compared with each attempt counted as
        # a call.
        bags = _bag(c.target for c in kept), _bag(a.target for c in kept for a in c.attempts)
        if failure_free.isdisjoint((*bags, _bag(c.target for c in calls if not c.is_fallback))):
            unusual[bags[0]] += weight
    if max(unusual.values(), default=0) < _MIN_EXECUTIONS:
        return False
    made, failed = defaultdict[int, float](float), defaultdict[int, float](float)
    for weight, _, calls in sample:
        for call in calls:
            made[call.target] += weight
            failed[call.target] += weight * (call.flags & FAILED)
    # The p-value is the chance that all `count` executions hold a failure, if calls fail independently.
    return any(
        count >= _MIN_EXECUTIONS
        and (1 - math.prod((1 - failed[t] / made[t]) ** n for t, n in bag)) ** count < _STRICT_LEVEL
        for bag, count in unusual.items()
    )


def _fails_more(sample: Iterable[tuple[float, bool, bool]]) -> bool:
    """Whether the executions that meet some condition fail far more often than the others.

    Each item holds an execution's weight, whether it failed, and whether it meets the condition.
    """
    counts = {meets: [0.0, 0.0] for meets in (True, False)}
    for weight, caller_failed, meets in sample:
        counts[meets][0] += weight * caller_failed
        counts[meets][1] += weight
    (failed_with, total_with), (failed_without, total_without) = counts[True], counts[False]
    # A small difference is not enough, since an incident may strike a caller and its callee together.
    far_more = (
        failed_with >= max(_MIN_EXECUTIONS, 0.3 * total_with)
        and failed_with * total_without > 3 * failed_without * total_with
    )
    return far_more and differ(failed_with, total_with, failed_without, total_without)


def fails_after_recovery(sample: Executions) -> bool:
    """Whether the caller tends to fail although a retry or a fallback seems to have made up for each error.

    A loop that goes on after an error, and reports it at the end, looks like this.
    """
    return _fails_more(
        (weight, caller_failed, _has_failed_attempt(calls))
        for weight, caller_failed, calls in sample
        if not any(call.failed and not call.replaced_by for call in calls)
    )


def fails_on_answers(sample: Executions, observed: Observed) -> bool:
    """Whether the caller tends to fail when a callee has survived a failure of one of its own calls.

    The callee then reports success, but its answer is presumably of no use to the caller.
    """
    if not any(caller_failed for _, caller_failed, _ in sample):
        return False
    return _fails_more(
        (weight, caller_failed, any(a.flags & FAILED for call in calls for a in observed.attempts[call.node]))
        for weight, caller_failed, calls in sample
        if calls and not _has_failed_attempt(calls)
    )


def is_mixed(survived: float, fatal: float) -> bool:
    """Whether both outcomes are too common for either to be a stray exception."""
    return min(survived, fatal) >= max(_MIN_EXECUTIONS, 0.05 * (survived + fatal))


def case_of(calls: list[Call], caller_failed: bool) -> Case:
    """Reduce an execution to the results of its attempts at each target, and whether it failed."""
    results: dict[int, list[bool]] = defaultdict(list)
    for call in calls:
        results[call.target] += [not attempt.flags & FAILED for attempt in call.attempts]
    return Case(
        tuple(sorted((target, tuple(successes)) for target, successes in results.items())), caller_failed
    )


def failure_free_paths(sample: Executions) -> dict[tuple[int, ...], float]:
    """Return the weight of each set of calls that was made with no failure, keyed by its commonest order.

    A larger set is less likely to get through without a failure, so each weight is divided by that
    probability.
    """
    made, failed = defaultdict[int, float](float), defaultdict[int, float](float)
    orders: dict[Bag, dict[tuple[int, ...], float]] = defaultdict(lambda: defaultdict(float))
    for weight, caller_failed, calls in sample:
        for attempt in (attempt for call in calls for attempt in call.attempts):
            made[attempt.target] += weight
            failed[attempt.target] += weight * (attempt.flags & FAILED)
        if not (caller_failed or _has_failed_attempt(calls)):
            path = tuple(call.target for call in calls)
            orders[_bag(path)][path] += weight
    return {
        max(by_order, key=by_order.__getitem__): sum(by_order.values())
        / math.prod((1 - failed[t] / made[t]) ** n for t, n in bag)
        for bag, by_order in sorted(orders.items(), key=lambda item: sorted(item[0]))
    }
