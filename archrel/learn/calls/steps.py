"""Writes which calls an operation makes, and what it does when one fails, as the steps of a model file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from archrel.frozen import FrozenDict
from archrel.learn.calls.evidence import Evidence, ObservedPolicy
from archrel.learn.calls.profile import CallProfile
from archrel.learn.calls.variants import Option, Unit, Variant
from archrel.model.calls import UNKNOWN, Handling, Step, Survived
from archrel.model.laws import Chance

Choice = TypeVar("Choice")
# A second way of reacting to a failure, such as giving up early, is kept only if it was seen this often and
# in this share of the cases. Rarer ones are mostly callers that were failing for another reason.
_LEAST_SEEN, _LEAST_SHARE = 5, 0.1
OPTIONAL = Chance(1.0, 0.0)  # the handling of a call whose failure the caller always survives


def weight(value: float) -> float:
    """Round a weight for people to read: to four digits, or to a whole number if it is one or is large."""
    return round(value) if value >= 100 or abs(value - round(value)) < 1e-9 * value else float(f"{value:.4g}")


class StepWriter:
    """Writes the steps for the variants of one operation. `names` gives each variant's name in the model."""

    def __init__(
        self, evidence: Evidence, profile: CallProfile, names: Mapping[Variant, str], operation: int
    ) -> None:
        self.evidence, self.profile, self.names, self.operation = evidence, profile, names, operation
        self.policies = evidence.policies.get(operation, {})

    def steps(self, options: Sequence[Option]) -> tuple[Step, ...]:
        """Return the steps of a variant that makes one of these sets of calls.

        Steps that all the options begin or end with are written once, outside the `one_of`.
        """
        lists = [self._option(option) for option in options]
        if len(lists) < 2:
            return tuple(lists[0]) if lists else ()
        shared: tuple[list[Step], list[Step]] = [], []
        for end in (0, -1):
            while all(lists) and all(steps[end] == lists[0][end] for steps in lists):
                shared[end].append(lists[0][end])
                for steps in lists:
                    del steps[end]
        choice = one_of(
            [(option.weight, in_turn(steps)) for option, steps in zip(options, lists, strict=True)]
        )
        return (*shared[0], choice, *reversed(shared[1]))

    def call_to(self, options: Sequence[Option], target: int) -> Step:
        """Return a step that calls the target once, as a choice among its variants that the options call."""
        shares: dict[Variant, float] = {}
        for option in options:
            for callee in (callee for unit in option.counts for callee in unit if callee.operation == target):
                shares[callee] = shares.get(callee, 0.0) + option.weight
        if not shares:
            usual = next(variant for variant in self.names if variant.operation == target)
            shares = {self.profile.fallback_variants.get((self.operation, target), usual): 1.0}
        return one_of([(share, Step(call=self.names[callee])) for callee, share in shares.items()])

    def _option(self, option: Option) -> list[Step]:
        """Return the steps for one set of calls."""
        steps, fallbacks = [], self.evidence.fallbacks[self.operation]
        called = set()
        for unit, counts in option.counts.items():
            # These fallbacks are also called when the target succeeds, as a database is after a cache miss.
            called_anyway = {
                target for target, follows in fallbacks.get(unit[0].operation, {}).items() if follows
            }
            made = sum(
                min(other_counts)
                for other, other_counts in option.counts.items()
                if other[0].operation in called_anyway
            )
            if made and len(unit) == 1:
                # The option already holds `made` calls of the fallback, and a failure must not add another.
                (count,) = counts
                steps.append(replace(self._call(unit[0], (), is_covered=True), count=min(count, made)))
                steps += [replace(self._unit(unit), count=count - made)] if count > made else []
            elif len(unit) == 1 and (by_position := self.policies[unit[0].operation].by_position):
                first, later = (
                    self._call(unit[0], (), handling=survived(*seen_counts)) for seen_counts in by_position
                )
                is_first = unit[0].operation not in called
                steps += _first_and_later(first, later, counts) if is_first else [_repeated(later, counts)]
            else:
                steps.append(_repeated(self._unit(unit), counts))
            called.add(unit[0].operation)
        return steps

    def _unit(self, unit: Unit) -> Step:
        """Return the step for a single call or for a redundant group."""
        target = unit[0].operation
        if len(unit) == 1:
            return self._call(unit[0], ())
        group = self.evidence.groups[self.operation][target]
        # In a group with one target, a hedged request that is also sent after a failure looks like a retry.
        # It is the group's second call, and must not count twice.
        tries = [
            self.policies[variant.operation].attempts if len(group.targets) > 1 else 1 for variant in unit
        ]
        members = tuple(Step(call=self.names[v], attempts=n) for v, n in zip(unit, tries, strict=True))
        return Step(any=members, need=group.need(len(unit)), handled=self._handling(target))

    def _call(
        self,
        variant: Variant,
        tried: tuple[int, ...],
        *,
        is_covered: bool = False,
        handling: Handling | None = None,
    ) -> Step:
        """Return the step for one call, with its retries and its fallback or handling.

        `tried` holds the targets for which this call is a fallback, so that replicas do not fall back on each
        other in a circle. `is_covered` says that the fallback is a step of its own, so a failure that led to
        it counts as survived.
        """
        target = variant.operation
        policy, handling = self.policies[target], handling or self._handling(target)
        fallback_counts: dict[tuple[int, ...], float] = {}
        if is_covered:
            replaced = sum(count for others, count in policy.replaced.items() if others)
            handling = survived(replaced + policy.survived, replaced + policy.survived + policy.fatal)
        else:
            fallback_counts = {
                others: n for others, n in policy.replaced.items() if set(tried).isdisjoint(others)
            }
        steps = []
        for others, share in (_without_rare(fallback_counts) if fallback_counts else {(): 1.0}).items():
            fallback_steps = [
                self._call(self.profile.fallback_variants[self.operation, o], (*tried, target))
                for o in others
            ]
            step = Step(fallback=in_turn(fallback_steps)) if others else Step(handled=handling)
            for attempts, chance in attempt_limits(policy).items():
                steps.append((share * chance, replace(step, call=self.names[variant], attempts=attempts)))
        return one_of(steps)

    def _handling(self, target: int) -> Handling | None:
        """Return the value of `handled` for calls to the target. None means that a failure is fatal."""
        policy = self.policies[self.evidence.counted_under(self.operation, target)]
        if policy.is_detached:
            return OPTIONAL
        if policy.survived + policy.fatal:
            return survived(policy.survived, policy.survived + policy.fatal)
        return None if policy.is_required else UNKNOWN


def attempt_limits(policy: ObservedPolicy) -> dict[int, float]:
    """Return the probability of each limit on the attempts of a call.

    The limit is the most attempts that were seen, unless the caller often gave up sooner.
    """
    limits, remaining = {}, 1.0
    for failures in sorted(policy.lost) if policy.fatal else ():
        further = sum(count for made, count in policy.lost.items() if made > failures)
        further += sum(count for made, count in policy.recovered.items() if made >= failures)
        stopped = policy.lost[failures]
        if further and stopped >= max(_LEAST_SEEN, _LEAST_SHARE * (stopped + further)):
            limits[failures] = remaining * stopped / (stopped + further)
            remaining -= limits[failures]
    return limits | {policy.attempts: remaining}


def survived(count: float, of: float) -> Survived:
    """Return the evidence that a caller survived `count` of `of` failures, rounded for the model file."""
    return Survived(*(round(n) if n % 1 == 0 else float(f"{n:.6g}") for n in (count, of)))


def _without_rare(counts: dict[Choice, float]) -> dict[Choice, float]:
    """Return the counts without the rare choices. The commonest choice is always kept."""
    most, least = max(counts.values()), max(_LEAST_SEEN, _LEAST_SHARE * sum(counts.values()))
    return {choice: count for choice, count in sorted(counts.items(), key=str) if count >= min(most, least)}


def _first_and_later(first: Step, later: Step, counts: Mapping[int, float]) -> list[Step]:
    """Return the steps for repeated calls of which the first is handled differently from the later ones."""
    rest = {count - 1: share for count, share in counts.items() if count}
    steps = [first, *[_repeated(later, rest)] * (max(rest) > 0)]
    return [one_of([(sum(rest.values()), in_turn(steps)), (counts[0], Step())])] if 0 in counts else steps


def _repeated(step: Step, counts: Mapping[int, float]) -> Step:
    """Return the step with a `count`. `counts` gives the weight of each number of repetitions."""
    if len(counts) == 1:
        return replace(step, count=min(counts))
    return replace(step, count=FrozenDict({count: weight(share) for count, share in sorted(counts.items())}))


def in_turn(steps: Sequence[Step]) -> Step:
    """Return one step that carries out these steps in order."""
    return steps[0] if len(steps) == 1 else Step(calls=tuple(steps))


def one_of(options: Sequence[tuple[float, Step]]) -> Step:
    """Return one step that chooses among these (weight, step) pairs."""
    if len(options) == 1:
        return options[0][1]
    return Step(one_of=tuple(replace(step, weight=weight(share)) for share, step in options))
