"""An operation's usage and conduct as the steps of a model file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from archrel.frozen import FrozenDict
from archrel.learn.calls.evidence import Conduct, Evidence
from archrel.learn.calls.usage import Usage
from archrel.learn.calls.variants import Option, Unit, Variant
from archrel.model.calls import UNKNOWN, Handling, Step, Survived
from archrel.model.laws import Chance

Choice = TypeVar("Choice")
# A second way of reacting to a failure, such as giving up early, is kept if it was seen this often and in this
# share of the cases. Rarer ones are mostly callers that were failing for another reason.
_LEAST_SEEN, _LEAST_SHARE = 5, 0.1
OPTIONAL = Chance(1.0, 0.0)


def weight(value: float) -> float:
    """Whole where it nearly is, and otherwise to four digits, so that a person can read it."""
    return round(value) if value >= 100 or abs(value - round(value)) < 1e-9 * value else float(f"{value:.4g}")


class StepWriter:
    """For the variants of one operation."""

    def __init__(
        self, evidence: Evidence, usage: Usage, names: Mapping[Variant, str], operation: int
    ) -> None:
        self.evidence, self.usage, self.names, self.operation = evidence, usage, names, operation
        self.conduct = evidence.conduct.get(operation, {})

    def steps(self, options: Sequence[Option]) -> tuple[Step, ...]:
        """Steps that all options begin or end with stand outside their `one_of`."""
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
        """One call to the target, as any of the variants that these options call."""
        seen: dict[Variant, float] = {}
        for option in options:
            for callee in (callee for unit in option.counts for callee in unit if callee.operation == target):
                seen[callee] = seen.get(callee, 0.0) + option.weight
        if not seen:
            usual = next(variant for variant in self.names if variant.operation == target)
            seen = {self.usage.stand_ins.get((self.operation, target), usual): 1.0}
        return one_of([(share, Step(call=self.names[callee])) for callee, share in seen.items()])

    def _option(self, option: Option) -> list[Step]:
        steps, fallbacks = [], self.evidence.fallbacks[self.operation]
        called = set()
        for unit, counts in option.counts.items():
            anyway = {target for target, follows in fallbacks.get(unit[0].operation, {}).items() if follows}
            made = sum(min(own) for other, own in option.counts.items() if other[0].operation in anyway)
            if made and len(unit) == 1:  # the fallback is called anyway, and must not be doubled
                (count,) = counts
                steps.append(replace(self._call(unit[0], (), is_covered=True), count=min(count, made)))
                steps += [replace(self._unit(unit), count=count - made)] if count > made else []
            elif len(unit) == 1 and (apart := self.conduct[unit[0].operation].by_position):
                first, later = (self._call(unit[0], (), handling=survived(*seen)) for seen in apart)
                is_first = unit[0].operation not in called
                steps += _first_and_later(first, later, counts) if is_first else [_repeated(later, counts)]
            else:
                steps.append(_repeated(self._unit(unit), counts))
            called.add(unit[0].operation)
        return steps

    def _unit(self, unit: Unit) -> Step:
        target = unit[0].operation
        if len(unit) == 1:
            return self._call(unit[0], ())
        group = self.evidence.groups[self.operation][target]
        # A hedge that is also sent after a failure looks like a retry, but is the same second call.
        tries = [
            self.conduct[variant.operation].attempts if len(group.targets) > 1 else 1 for variant in unit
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
        """`tried` holds the targets that this one stands in for, so that replicas do not fall back in a circle."""
        target = variant.operation
        conduct, handling = self.conduct[target], handling or self._handling(target)
        ways: dict[tuple[int, ...], float] = {}
        if is_covered:
            replaced = sum(count for others, count in conduct.replaced.items() if others)
            handling = survived(replaced + conduct.survived, replaced + conduct.survived + conduct.fatal)
        else:
            ways = {others: n for others, n in conduct.replaced.items() if set(tried).isdisjoint(others)}
        steps = []
        for others, share in (_usual(ways) if ways else {(): 1.0}).items():
            stand_ins = [
                self._call(self.usage.stand_ins[self.operation, o], (*tried, target)) for o in others
            ]
            step = Step(fallback=in_turn(stand_ins)) if others else Step(handled=handling)
            for attempts, chance in attempt_limits(conduct).items():
                steps.append((share * chance, replace(step, call=self.names[variant], attempts=attempts)))
        return one_of(steps)

    def _handling(self, target: int) -> Handling | None:
        conduct = self.conduct[self.evidence.judged_as(self.operation, target)]
        if conduct.is_detached:
            return OPTIONAL
        if conduct.survived + conduct.fatal:
            return survived(conduct.survived, conduct.survived + conduct.fatal)
        return None if conduct.is_required else UNKNOWN


def attempt_limits(conduct: Conduct) -> dict[int, float]:
    """The chance of each limit on attempts. It is the most seen, unless the caller often gave up sooner."""
    limits, going = {}, 1.0
    for failures in sorted(conduct.lost) if conduct.fatal else ():
        further = sum(count for made, count in conduct.lost.items() if made > failures)
        further += sum(count for made, count in conduct.recovered.items() if made >= failures)
        stopped = conduct.lost[failures]
        if further and stopped >= max(_LEAST_SEEN, _LEAST_SHARE * (stopped + further)):
            limits[failures] = going * stopped / (stopped + further)
            going -= limits[failures]
    return limits | {conduct.attempts: going}


def survived(lived: float, of: float) -> Survived:
    return Survived(*(round(count) if count % 1 == 0 else float(f"{count:.6g}") for count in (lived, of)))


def _usual(seen: dict[Choice, float]) -> dict[Choice, float]:
    most, least = max(seen.values()), max(_LEAST_SEEN, _LEAST_SHARE * sum(seen.values()))
    return {choice: count for choice, count in sorted(seen.items(), key=str) if count >= min(most, least)}


def _first_and_later(first: Step, later: Step, counts: Mapping[int, float]) -> list[Step]:
    rest = {count - 1: own for count, own in counts.items() if count}
    steps = [first, *[_repeated(later, rest)] * (max(rest) > 0)]
    return [one_of([(sum(rest.values()), in_turn(steps)), (counts[0], Step())])] if 0 in counts else steps


def _repeated(step: Step, counts: Mapping[int, float]) -> Step:
    if len(counts) == 1:
        return replace(step, count=min(counts))
    return replace(step, count=FrozenDict({count: weight(own) for count, own in sorted(counts.items())}))


def in_turn(steps: Sequence[Step]) -> Step:
    return steps[0] if len(steps) == 1 else Step(calls=tuple(steps))


def one_of(options: Sequence[tuple[float, Step]]) -> Step:
    if len(options) == 1:
        return options[0][1]
    return Step(one_of=tuple(replace(step, weight=weight(share)) for share, step in options))
