"""Finds fallbacks, circuit breakers and redundant groups from what an operation does when a call fails.

An execution is one observed call of the operation, and a target is an operation that it calls. A final
failure is a call that still failed after any retries.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from archrel.learn.calls.attempts import Call
from archrel.learn.calls.significance import LEVEL, come_in_bursts, upper_tail
from archrel.traces.trees import ABANDONED, DETACHED, OVERLAPS, REQUIRED

# The executions of one operation. Each has its weight, whether it failed, and the calls that it made.
Executions = Sequence[tuple[float, bool, list[Call]]]

_LOST_A_RACE = ABANDONED | DETACHED  # the flags of a call that was cancelled, or left running
# A fallback must come within this many calls of the failed one. This bounds the work on very wide traces.
_WINDOW = 50
# A fallback must follow at least this share of a target's final failures. The share is low because each of
# several replicas follows only some of them.
_LEAST_SHARE = 0.2
# A target counts as redundant if the caller survives this share of the cases in which it alone failed.
_LEAST_SURVIVED = 0.8
# Joint failures count as fatal once the caller has failed this often after them. A single time may be a
# failure of the caller's own.
_LEAST_FATAL = 2


def find_fallbacks(sample: Executions) -> dict[int, dict[int, bool]]:
    """Return each target's fallbacks: the calls that follow its failures far more often than its successes.

    The value for a fallback says whether it also follows some successes, as a database read follows a cache
    miss.
    """
    failing = {call.target for _, _, calls in sample for call in calls if call.failed}
    totals: dict[tuple[int, bool], float] = defaultdict(float)  # by target, and whether it failed
    # By target, the target of a later call, and whether the first of the two failed.
    followed: dict[tuple[int, int, bool], float] = defaultdict(float)
    # By failed target and a later target that succeeded: the executions that succeeded, less those that
    # failed.
    rescued: dict[tuple[int, int], float] = defaultdict(float)
    for weight, caller_failed, calls in sample if failing else ():
        # A final failure is mostly the last call to its target, so it is compared with other last calls.
        for number in {call.target: number for number, call in enumerate(calls)}.values():
            if (call := calls[number]).target in failing:
                totals[call.target, call.failed] += weight
                for target, later in {c.target: c for c in _followers(calls, number)}.items():
                    followed[call.target, target, call.failed] += weight
                    if call.failed and not later.failed:
                        rescued[call.target, target] += -weight if caller_failed else weight
    fallbacks: dict[int, dict[int, bool]] = defaultdict(dict)
    for (target, other), balance in sorted(rescued.items()):
        failures, successes = totals[target, True], totals[target, False]
        after_failure, after_success = followed[target, other, True], followed[target, other, False]
        base_rate = (after_success + 0.5) / (successes + 1)  # Jeffreys' estimate, which is never 0
        far_more = after_failure / failures >= max(_LEAST_SHARE, min(2 * base_rate, (1 + base_rate) / 2))
        # A call that only reports or undoes the failure leaves the caller failing.
        if successes and balance > 0 and far_more and upper_tail(after_failure, failures, base_rate) < LEVEL:
            fallbacks[target][other] = after_success > 0
    return dict(fallbacks)


def _followers(calls: list[Call], number: int) -> Iterator[Call]:
    """Yield the calls after `calls[number]`, up to the next one to the same target.

    If the call failed, those that began before its end are left out, since they cannot be a reaction to it.
    """
    call = calls[number]
    for later in calls[number + 1 : number + _WINDOW]:
        if not call.failed or later.position >= call.first_after:
            if later.target == call.target:
                return
            yield later


def claim_fallbacks(calls: list[Call], fallbacks: Mapping[int, Mapping[int, bool]]) -> None:
    """Link each failed call to the later calls that were its fallbacks, by setting their fields.

    If a fallback fails too, the calls after it count as its fallbacks, and not as those of the first call.
    """
    tried: dict[int, set[int]] = {}  # by a fallback's position, the targets that failed before it
    for number, call in enumerate(calls):
        wanted = set(fallbacks.get(call.target, ())) if call.failed else ()
        for later in _followers(calls, number) if wanted else ():
            if later.target in wanted and not later.is_fallback:
                wanted = set(wanted) - {later.target}
                later.is_fallback = True
                call.replaced_by.append(later)
                before = tried[later.position] = tried.get(call.position, set()) | {call.target}
                later.is_last_resort = later.target in fallbacks and before.issuperset(
                    fallbacks[later.target]
                )
                if later.failed:
                    break


def find_breakers(
    timeline: Sequence[list[Call]], fallbacks: Mapping[int, Mapping[int, bool]]
) -> dict[int, int]:
    """Return each fallback that an open circuit breaker sends calls straight to, with the target it skips.

    `timeline` holds the calls of each execution, in order of time. Executions that choose the fallback for
    reasons of their own come at random, but those behind an open breaker come in bursts.
    """
    breakers = {}
    for target, others in fallbacks.items():
        for other, follows_success in others.items():
            if not follows_success and target not in fallbacks.get(other, ()):
                called = ({call.target for call in calls} for calls in timeline)
                if come_in_bursts(
                    [target not in targets for targets in called if target in targets or other in targets]
                ):
                    breakers[other] = target
    return breakers


@dataclass(frozen=True)
class RedundantGroup:
    """Targets that are called in parallel, where not all need answer: a hedge, a race or a quorum."""

    targets: frozenset[int]
    spare: int | None  # how many may fail; None is all but one

    def need(self, size: int) -> int:
        """Return how many of `size` parallel calls must succeed."""
        return 1 if self.spare is None else max(size - self.spare, 1)


def waves(calls: list[Call]) -> Iterator[list[Call]]:
    """Split the calls, without fallbacks, into waves: consecutive calls that overlap in time."""
    primary = [call for call in calls if not call.is_fallback]
    cuts = [number for number, call in enumerate(primary) if not (number and call.flags & OVERLAPS)]
    return (primary[first:last] for first, last in itertools.pairwise([*cuts, len(primary)]))


def find_groups(sample: Executions) -> dict[int, RedundantGroup]:
    """Return the redundant group of each target that is in one.

    A group shows itself in one of two ways. The caller does not wait for the slower calls, or it survives the
    failure of one call but not that of several.
    """
    # Only an execution in which a call failed or lost a race can show redundancy.
    informative = [
        (weight, caller_failed, wave)
        for weight, caller_failed, calls in sample
        if any(call.failed or call.flags & _LOST_A_RACE for call in calls)
        for wave in waves(calls)
    ]
    # By the one target that failed in a wave: how often the caller then failed (True) and succeeded (False).
    alone: dict[int, Counter[bool]] = defaultdict(Counter)
    racing = set()  # the targets that a successful caller has cancelled or left running
    for weight, caller_failed, wave in informative:
        if len(wave) > 1 and len(lost := _failed_targets(wave)) == 1:
            alone[lost[0]][caller_failed] += weight  # type: ignore[assignment]
        racing |= {call.target for call in wave if call.flags & _LOST_A_RACE and not caller_failed}
    tolerated = {
        target for target, outcomes in alone.items() if outcomes[False] >= _LEAST_SURVIVED * outcomes.total()
    }

    candidates: set[frozenset[int]] = set()
    for _, caller_failed, wave in informative:
        targets, lost = [call.target for call in wave], _failed_targets(wave)
        losers = [target for target in targets if target in racing]
        if len(losers) > 1 and any(call.flags & _LOST_A_RACE for call in wave):
            candidates.add(frozenset(losers))
        elif caller_failed and lost and tolerated.issuperset(lost) and (len(lost) > 1 or targets == lost):
            candidates.add(frozenset(lost))
    merged: list[frozenset[int]] = []  # candidates that share a target are one group
    for members in sorted(candidates, key=sorted):
        joined = members.union(*(other for other in merged if other & members))
        merged = [other for other in merged if not other & members] + [joined]
    groups = (_group(members, informative, bool(members & racing)) for members in merged)
    return {target: group for group in groups if group for target in group.targets}


def _failed_targets(calls: list[Call]) -> list[int]:
    """Return the targets of the awaited calls that failed and had no fallback."""
    return [c.target for c in calls if c.failed and not c.replaced_by and not c.flags & (DETACHED | REQUIRED)]


def _group(targets: frozenset[int], sample: Executions, races: bool) -> RedundantGroup | None:
    """Work out how many of these targets may fail. Return None if they are not redundant after all.

    Each item of `sample` holds one wave of overlapping calls. `races` says whether any of the targets has
    lost a race.
    """
    # How often the caller failed (True) and succeeded (False) when some members failed, by their number, and
    # when all did.
    some_lost: dict[int, Counter[bool]] = defaultdict(Counter)
    all_lost, together = Counter[bool](), False
    # The fewest answers with which a caller succeeded, and how many it then did without.
    fewest: tuple[int, int] | None = None
    for weight, caller_failed, wave in sample:
        members = [call for call in wave if call.target in targets]
        together |= len(members) > 1
        if len(members) > 1 and not caller_failed:
            missed = sum(call.failed or bool(call.flags & _LOST_A_RACE) for call in members)
            fewest = min(fewest or (len(members), 0), (len(members) - missed, missed))
        if (lost := len(_failed_targets(members))) and lost == len(_failed_targets(wave)):
            (all_lost if lost == len(members) else some_lost[lost])[caller_failed] += weight  # type: ignore[assignment]

    def is_fatal(outcomes: Counter[bool]) -> bool:
        return outcomes[True] >= _LEAST_FATAL and outcomes[True] > outcomes[False]

    if fatal := [lost for lost, outcomes in some_lost.items() if is_fatal(outcomes)]:
        return RedundantGroup(targets, min(fatal) - 1) if min(fatal) > 1 else None
    if races and fewest and fewest[0] > 1:
        return RedundantGroup(targets, fewest[1]) if fewest[1] else None
    # Where no answer was needed at all, the calls are merely optional.
    return (
        RedundantGroup(targets, None)
        if together and (is_fatal(all_lost) or (races and fewest and fewest[0]))
        else None
    )


def fold_groups(calls: list[Call], groups: Mapping[int, RedundantGroup]) -> list[Call]:
    """Return the calls with each redundant group represented by its first call.

    That call gets the others as its `peers`, and is marked as failed if too few of the group succeeded.
    """
    folded: set[int] = set()
    for wave in waves(calls):
        first: dict[RedundantGroup, Call] = {}
        for call in wave:
            if call.target in groups and (head := first.setdefault(groups[call.target], call)) is not call:
                head.peers.append(call)
                folded.add(id(call))
        for group, head in first.items():
            members = [head, *head.peers]
            head.failed = sum(not call.failed for call in members) < group.need(len(members))
    return [call for call in calls if id(call) not in folded]
