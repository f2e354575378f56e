"""Fallbacks, circuit breakers and redundant groups, found from what an operation does after a call of it has failed."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from archrel.learn.calls.attempts import Call
from archrel.learn.calls.significance import LEVEL, come_in_bursts, upper_tail
from archrel.traces.trees import ABANDONED, DETACHED, OVERLAPS, REQUIRED

Sample = Sequence[
    tuple[float, bool, list[Call]]
]  # an operation's nodes: weight, whether it failed, and calls

_LOST_A_RACE = ABANDONED | DETACHED  # it was cancelled, or left running
_WINDOW = 50  # a fallback comes within this many calls, which bounds the work on very wide traces
_LEAST_SHARE = 0.2  # of the final failures that a fallback follows; one of several replicas follows only some
_TOLERATED = 0.8  # the share of single failures that a member of a redundant group survives
_LEAST_FATAL = 2  # joint failures, since one may be the caller's own


def find_fallbacks(sample: Sample) -> dict[int, dict[int, bool]]:
    """For each target its fallbacks, and whether each is also called after a success, as after a cache miss."""
    failing = {call.target for _, _, calls in sample for call in calls if call.failed}
    seen: dict[tuple[int, bool], float] = defaultdict(float)
    followed: dict[tuple[int, int, bool], float] = defaultdict(float)
    rescued: dict[tuple[int, int], float] = defaultdict(float)  # runs that went on, less those that did not
    for weight, died, calls in sample if failing else ():
        # A final failure is mostly the last call to its target, so it is compared with other last calls.
        for number in {call.target: number for number, call in enumerate(calls)}.values():
            if (call := calls[number]).target in failing:
                seen[call.target, call.failed] += weight
                for target, later in {c.target: c for c in _followers(calls, number)}.items():
                    followed[call.target, target, call.failed] += weight
                    if call.failed and not later.failed:
                        rescued[call.target, target] += -weight if died else weight
    found: dict[int, dict[int, bool]] = defaultdict(dict)
    for (target, other), balance in sorted(rescued.items()):
        failures, successes = seen[target, True], seen[target, False]
        after_failure, after_success = followed[target, other, True], followed[target, other, False]
        usual = (after_success + 0.5) / (successes + 1)  # Jeffreys' estimate, which is never 0
        far_more = after_failure / failures >= max(_LEAST_SHARE, min(2 * usual, (1 + usual) / 2))
        # A call that only reports or undoes the failure leaves the caller failing.
        if successes and balance > 0 and far_more and upper_tail(after_failure, failures, usual) < LEVEL:
            found[target][other] = after_success > 0
    return dict(found)


def _followers(calls: list[Call], number: int) -> Iterator[Call]:
    call = calls[number]
    for later in calls[number + 1 : number + _WINDOW]:
        if not call.failed or later.place >= call.then:
            if later.target == call.target:
                return
            yield later


def claim_fallbacks(calls: list[Call], fallbacks: Mapping[int, Mapping[int, bool]]) -> None:
    """Mark the calls that stood in for a failed one. What follows a failed fallback is that one's."""
    tried: dict[int, set[int]] = {}  # for each fallback, the targets that failed before it
    for number, call in enumerate(calls):
        wanted = set(fallbacks.get(call.target, ())) if call.failed else ()
        for later in _followers(calls, number) if wanted else ():
            if later.target in wanted and not later.is_fallback:
                wanted = set(wanted) - {later.target}
                later.is_fallback = True
                call.replaced_by.append(later)
                before = tried[later.place] = tried.get(call.place, set()) | {call.target}
                later.is_last_resort = later.target in fallbacks and before.issuperset(
                    fallbacks[later.target]
                )
                if later.failed:
                    break


def find_breakers(
    timeline: Sequence[list[Call]], fallbacks: Mapping[int, Mapping[int, bool]]
) -> dict[int, int]:
    """For each fallback that an open circuit breaker sends calls straight to, the target that it stands in for.

    Requests that choose the fallback for themselves come at random, but those of an open breaker in bursts.
    """
    found = {}
    for target, others in fallbacks.items():
        for other, anyway in others.items():
            if not anyway and target not in fallbacks.get(other, ()):
                called = ({call.target for call in calls} for calls in timeline)
                if come_in_bursts([target not in own for own in called if target in own or other in own]):
                    found[other] = target
    return found


@dataclass(frozen=True)
class Group:
    """Targets that are called in parallel, where not all need answer: a hedge, a race or a quorum."""

    targets: frozenset[int]
    spare: int | None  # how many may fail; None is all but one

    def need(self, size: int) -> int:
        return 1 if self.spare is None else max(size - self.spare, 1)


def waves(calls: list[Call]) -> Iterator[list[Call]]:
    """The stretches of calls that overlap in time."""
    own = [call for call in calls if not call.is_fallback]
    cuts = [number for number, call in enumerate(own) if not (number and call.flags & OVERLAPS)]
    return (own[first:last] for first, last in itertools.pairwise([*cuts, len(own)]))


def find_groups(sample: Sample) -> dict[int, Group]:
    """By target. A group shows where losers are not waited for, or where failures are fatal only together."""
    telling = [
        (weight, died, wave)
        for weight, died, calls in sample
        if any(call.failed or call.flags & _LOST_A_RACE for call in calls)
        for wave in waves(calls)
    ]
    alone: dict[int, Counter[bool]] = defaultdict(Counter)  # whether the caller died, by the one failure
    racing = set()
    for weight, died, wave in telling:
        if len(wave) > 1 and len(lost := _lost(wave)) == 1:
            alone[lost[0]][died] += weight  # type: ignore[assignment]
        racing |= {call.target for call in wave if call.flags & _LOST_A_RACE and not died}
    tolerated = {target for target, died in alone.items() if died[False] >= _TOLERATED * died.total()}

    candidates: set[frozenset[int]] = set()
    for _, died, wave in telling:
        targets, lost = [call.target for call in wave], _lost(wave)
        losers = [target for target in targets if target in racing]
        if len(losers) > 1 and any(call.flags & _LOST_A_RACE for call in wave):
            candidates.add(frozenset(losers))
        elif died and lost and tolerated.issuperset(lost) and (len(lost) > 1 or targets == lost):
            candidates.add(frozenset(lost))
    merged: list[frozenset[int]] = []
    for members in sorted(candidates, key=sorted):
        joined = members.union(*(other for other in merged if other & members))
        merged = [other for other in merged if not other & members] + [joined]
    groups = (_group(members, telling, bool(members & racing)) for members in merged)
    return {target: group for group in groups if group for target in group.targets}


def _lost(calls: list[Call]) -> list[int]:
    return [c.target for c in calls if c.failed and not c.replaced_by and not c.flags & (DETACHED | REQUIRED)]


def _group(targets: frozenset[int], sample: Sample, races: bool) -> Group | None:
    partly: dict[int, Counter[bool]] = defaultdict(Counter)  # whether the caller died, by the number lost
    wholly, together = Counter[bool](), False
    fewest: tuple[int, int] | None = (
        None  # the fewest answers that a caller made do with, and how many it missed
    )
    for weight, died, wave in sample:
        members = [call for call in wave if call.target in targets]
        together |= len(members) > 1
        if len(members) > 1 and not died:
            missed = sum(call.failed or bool(call.flags & _LOST_A_RACE) for call in members)
            fewest = min(fewest or (len(members), 0), (len(members) - missed, missed))
        if (lost := len(_lost(members))) and lost == len(_lost(wave)):
            (wholly if lost == len(members) else partly[lost])[died] += weight  # type: ignore[assignment]

    def is_fatal(died: Counter[bool]) -> bool:
        return died[True] >= _LEAST_FATAL and died[True] > died[False]

    if fatal := [lost for lost, died in partly.items() if is_fatal(died)]:
        return Group(targets, min(fatal) - 1) if min(fatal) > 1 else None
    if races and fewest and fewest[0] > 1:
        return Group(targets, fewest[1]) if fewest[1] else None
    # Where no answer was needed at all, the calls are merely optional.
    return (
        Group(targets, None) if together and (is_fatal(wholly) or (races and fewest and fewest[0])) else None
    )


def fold_groups(calls: list[Call], groups: Mapping[int, Group]) -> list[Call]:
    """The calls with each redundant group as its first member, which fails if too few of them succeed."""
    folded: set[int] = set()
    for wave in waves(calls):
        first: dict[Group, Call] = {}
        for call in wave:
            if call.target in groups and (head := first.setdefault(groups[call.target], call)) is not call:
                head.peers.append(call)
                folded.add(id(call))
        for group, head in first.items():
            members = [head, *head.peers]
            head.failed = sum(not call.failed for call in members) < group.need(len(members))
    return [call for call in calls if id(call) not in folded]
