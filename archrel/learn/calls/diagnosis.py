"""Signs that an operation does not treat each of its calls on its own, as the rules for single calls assume."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from archrel.learn.calls.attempts import Call, Observed
from archrel.learn.calls.patterns import Sample
from archrel.learn.calls.programs import Case
from archrel.learn.calls.significance import differ
from archrel.traces.trees import FAILED

_SEEN = 5  # a sign needs this many calls
_CHANCE = 1e-4  # stricter than other tests, since failures come in bursts and there are many sets of calls
Bag = frozenset[tuple[int, int]]


def _bag(targets: Iterable[int]) -> Bag:
    return frozenset(Counter(targets).items())


def _is_troubled(calls: list[Call]) -> bool:
    return any(a.flags & FAILED for call in calls for member in (call, *call.peers) for a in member.attempts)


def calls_depend_on_failures(sample: Sample, fallbacks: Mapping[int, Mapping[int, bool]]) -> bool:
    """Whether some set of calls, retries and fallbacks aside, is made only when one of them fails."""
    troubled = [(weight, calls) for weight, died, calls in sample if not died and _is_troubled(calls)]
    if not troubled:
        return False
    clean = {_bag(c.target for c in calls) for _, died, calls in sample if not (died or _is_troubled(calls))}
    if not clean:  # there is nothing to compare with, as where every fifth call of a long loop fails
        return False
    anyway = {other for others in fallbacks.values() for other, follows in others.items() if follows}
    odd: dict[Bag, float] = defaultdict(float)
    for weight, calls in troubled:
        kept = [call for call in calls if not call.is_fallback or call.target in anyway]
        # The next turn of a loop looks like a retry, so the attempts may be what is usual.
        bags = _bag(c.target for c in kept), _bag(a.target for c in kept for a in c.attempts)
        if clean.isdisjoint((*bags, _bag(c.target for c in calls if not c.is_fallback))):
            odd[bags[0]] += weight
    if max(odd.values(), default=0) < _SEEN:
        return False
    made, lost = defaultdict[int, float](float), defaultdict[int, float](float)
    for weight, _, calls in sample:
        for call in calls:
            made[call.target] += weight
            lost[call.target] += weight * (call.flags & FAILED)
    return any(
        count >= _SEEN and (1 - math.prod((1 - lost[t] / made[t]) ** n for t, n in bag)) ** count < _CHANCE
        for bag, count in odd.items()
    )


def _fails_more(sample: Iterable[tuple[float, bool, bool]]) -> bool:
    """Each is a weight, whether the caller failed, and whether it is of the kind in question."""
    counts = {kind: [0.0, 0.0] for kind in (True, False)}
    for weight, died, kind in sample:
        counts[kind][0] += weight * died
        counts[kind][1] += weight
    (died_here, here), (died_else, elsewhere) = counts[True], counts[False]
    # Far more, since an incident may strike a caller and its callee together.
    far_more = died_here >= max(_SEEN, 0.3 * here) and died_here * elsewhere > 3 * died_else * here
    return far_more and differ(died_here, here, died_else, elsewhere)


def fails_after_recovery(sample: Sample) -> bool:
    """Whether the caller fails although each error seems recovered, as a loop does that fails at its end."""
    return _fails_more(
        (weight, died, _is_troubled(calls))
        for weight, died, calls in sample
        if not any(call.failed and not call.replaced_by for call in calls)
    )


def fails_on_answers(sample: Sample, seen: Observed) -> bool:
    """Whether the caller fails when a callee has survived a failure, which then lives on in its answer."""
    if not any(died for _, died, _ in sample):
        return False
    return _fails_more(
        (weight, died, any(a.flags & FAILED for call in calls for a in seen.attempts[call.node]))
        for weight, died, calls in sample
        if calls and not _is_troubled(calls)
    )


def is_mixed(survived: float, fatal: float) -> bool:
    return min(survived, fatal) >= max(_SEEN, 0.05 * (survived + fatal))


def case_of(calls: list[Call], died: bool) -> Case:
    results: dict[int, list[bool]] = defaultdict(list)
    for call in calls:
        results[call.target] += [not attempt.flags & FAILED for attempt in call.attempts]
    return Case(tuple(sorted((target, tuple(own)) for target, own in results.items())), died)


def failure_free_paths(sample: Sample) -> dict[tuple[int, ...], float]:
    """Each set of calls in its commonest order, weighted up by the chance that one of them would have failed."""
    made, lost = defaultdict[int, float](float), defaultdict[int, float](float)
    orders: dict[Bag, dict[tuple[int, ...], float]] = defaultdict(lambda: defaultdict(float))
    for weight, died, calls in sample:
        for attempt in (attempt for call in calls for attempt in call.attempts):
            made[attempt.target] += weight
            lost[attempt.target] += weight * (attempt.flags & FAILED)
        if not (died or _is_troubled(calls)):
            path = tuple(call.target for call in calls)
            orders[_bag(path)][path] += weight
    return {
        max(own, key=own.__getitem__): sum(own.values())
        / math.prod((1 - lost[t] / made[t]) ** n for t, n in bag)
        for bag, own in sorted(orders.items(), key=lambda item: sorted(item[0]))
    }
