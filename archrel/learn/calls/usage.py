"""Which calls each operation makes, and how many: its usage, by variant.

A failed call shows only the beginning of what it would have done, so it is right-censored. Its weight goes to
the complete calls that begin in the same way (Efron's redistribution to the right, as in Kaplan-Meier).

An operation's calls may depend on who called it. So it is split into variants by which of the *tracked*
services it reaches. A service is tracked if the model would otherwise misjudge how many calls of some
operation reach it.
"""

from __future__ import annotations

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from archrel.learn.calls.evidence import Evidence, members, tally
from archrel.learn.calls.variants import (
    Option,
    Unit,
    Variant,
    independent_calls,
    miss_probabilities,
)
from archrel.traces.trees import FAILED

# The relative error in the share of calls that reach a service, below which it is never worth a variant.
_CLOSE = 0.004
# Variants that only reproduce these very runs are kept up to this many, or one for each operation.
_READABLE = 30
_MAX_VARIANTS = 1000  # beyond the operations, also where the criterion tells them apart
_MAX_UNROLLED = 16  # recursion up to this depth gets a variant for each level
_MAX_COUNT_VECTORS = 12  # up to this many, the counts of a set of calls are kept together
_MAX_SETS = 16  # more sets of calls are hard to read, so they are tried as independent calls
_MAX_COMPARED = 200  # the commonest complete calls, for a failed one that begins like none
_SKIPPED = -1  # in place of a node, for a call that was not made


@dataclass
class Usage:
    options: dict[Variant, list[Option]]  # the heaviest variant and option first
    start: dict[Variant, float]
    stand_ins: dict[tuple[int, int], Variant]  # by caller and target, the variant that serves as a fallback
    misfits: dict[int, tuple[float, float]]  # by service: the worst relative error, and its chi-squared

    @property
    def extra_variants(self) -> int:
        return len(self.options) - len({variant.operation for variant in self.options})


def learn_usage(evidence: Evidence) -> tuple[Usage, dict[str, float]]:
    """The usage, and the services whose reach it still misjudges beyond doubt, with the relative error."""
    fitting = _Fitting(evidence)
    usage, tracked = fitting.fit(0), 0
    base = usage.extra_variants
    penalty = fitting.penalty
    readable = base + max(_READABLE, len(evidence.observed.nodes))
    for least, limit in ((penalty, base + _MAX_VARIANTS), (0.0, readable)):
        while usage.extra_variants < limit:
            ranked = sorted(usage.misfits.items(), key=lambda item: -item[1][1])
            wanted = [
                service for service, (_, score) in ranked if score > least and not tracked >> service & 1
            ]
            while wanted:
                more = tracked | sum(1 << service for service in wanted)
                if (finer := fitting.fit(more)).extra_variants <= limit:
                    usage, tracked = finer, more
                    break
                wanted = wanted[: len(wanted) // 2]
            else:
                break
    logging.getLogger(__name__).info(
        "%d distinct calls, %d further variants for %d tracked services",
        *(len(fitting.made), usage.extra_variants, tracked.bit_count()),
    )
    left = {service: misfit for service, misfit in usage.misfits.items() if not tracked >> service & 1}
    return usage, {fitting.services[s]: error for s, (error, score) in left.items() if score > penalty}


class _Fitting:
    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.seen = evidence, evidence.observed
        seen = self.seen
        self.penalty = math.log(max(sum(seen.roots.values()), 8))  # BIC's, for one parameter
        self.services = sorted({service for service, _ in seen.operations})
        number = {name: place for place, name in enumerate(self.services)}
        self.service = [number[service] for service, _ in seen.operations]
        # By node, for those whose calls are known: the targets and nodes of its calls, without fallbacks.
        self.made: dict[int, list[tuple[tuple[int, int], ...]]] = {}
        self.complete: set[int] = set()
        self.whole: set[int] = set()  # complete, and so is all beneath
        self.reach, self.depth = ([0] * (len(seen.weight) + 1) for _ in range(2))  # the last for _SKIPPED
        cycle = evidence.cycle
        for node in sorted(evidence.calls):
            operation, calls = seen.operation[node], evidence.calls[node]
            own = [call for call in calls if not call.is_fallback]
            if node in evidence.passed_on:  # what follows a fatal failure only cleans up
                fatal = (
                    c
                    for c in calls
                    if c.failed and evidence.judged_as(operation, c.target) == evidence.passed_on[node]
                )
                over = max((call.then for call in fatal), default=0) or len(seen.attempts[node])
                own = [call for call in own if call.place < over]
            self.made[node] = [tuple([(m.target, m.node) for m in (call, *call.peers)]) for call in own]
            anyway = evidence.fallbacks[operation]
            # After a failed cache read it is not known whether the database would have been read anyway.
            unclear = bool(anyway) and any(anyway[c.target][f.target] for c in own for f in c.replaced_by)
            if breakers := evidence.breakers[operation]:
                unclear |= self._close_breakers(self.made[node], breakers)
            whole = not (seen.flags[node] & FAILED or unclear)
            if whole:
                self.complete.add(node)
            for unit in self.made[node]:
                for target, callee in unit:
                    self.reach[node] |= 1 << self.service[target] | self.reach[callee]
                    whole = whole and (callee in self.whole or not evidence.conduct.get(target))
                    if cycle[target] == cycle[operation]:
                        self.depth[node] = max(self.depth[node], self.depth[callee] + 1)
            if whole:
                self.whole.add(node)
        if max(self.depth) > _MAX_UNROLLED:
            self.depth = [0] * len(self.depth)

    @staticmethod
    def _close_breakers(made: list[tuple[tuple[int, int], ...]], breakers: dict[int, int]) -> bool:
        """Put back the calls that an open circuit breaker skipped. Returns whether there were any."""
        targets = [unit[0][0] for unit in made]
        skipped = [
            place for place, target in enumerate(targets) if breakers.get(target, target) not in targets
        ]
        for place in skipped:
            made[place] = ((breakers[targets[place]], _SKIPPED),)
        return bool(skipped)

    def fit(self, tracked: int) -> Usage:
        seen = self.seen
        kind = self._kinds(tracked)
        donors = {operation: self._redistribute(nodes, kind) for operation, nodes in seen.nodes.items()}
        weights: dict[int, dict[Variant, float]] = defaultdict(tally)
        for operation, own in donors.items():
            for node, weight in own.items():
                weights[operation][kind[node]] += weight
        chosen: dict[tuple[int, int], Variant] = {}

        def variant_of(pair: tuple[int, int]) -> Variant:
            if (found := chosen.get(pair)) is None:
                target, node = pair
                found = chosen[pair] = _nearest(kind.get(node, Variant(target, 0, 0)), weights[target])
            return found

        vectors: dict[Variant, dict[tuple[tuple[Unit, int], ...], float]] = defaultdict(tally)
        for own in donors.values():
            for node, weight in own.items():
                units = Counter(tuple(sorted(map(variant_of, unit))) for unit in self.made[node])
                vectors[kind[node]][tuple(units.items())] += weight
        start: dict[Variant, float] = tally()
        for node, weight in seen.roots.items():
            for variant, share in self._shares(node, kind, weights[seen.operation[node]]):
                start[variant] += weight * share
        stand_ins: dict[tuple[int, int], dict[Variant, float]] = defaultdict(tally)
        for operation in filter(self.evidence.fallbacks.get, seen.nodes):
            for node in seen.nodes[operation]:
                for call in members(self.evidence.calls[node]):
                    if call.is_fallback:
                        stand_ins[operation, call.target][variant_of((call.target, call.node))] += (
                            seen.weight[node]
                        )
        variants = {*vectors, *chosen.values(), *start}
        for operation in self.evidence.programs:  # which may call what no complete call does
            variants |= {variant_of((target, _SKIPPED)) for target in self.evidence.conduct[operation]}
        options = {
            variant: self._options(variant, vectors[variant])
            for variant in sorted(variants, key=lambda v: (v.operation, -weights[v.operation][v], v))
        }
        best = {pair: max(own, key=own.__getitem__) for pair, own in stand_ins.items()}
        return Usage(options, dict(start), best, self._misfits(options, weights))

    def _kinds(self, tracked: int) -> dict[int, Variant]:
        """Each node's variant. Where a failure hid part of its reach, the commonest that fits is filled in."""
        seen = self.seen
        kind = {n: Variant(seen.operation[n], self.reach[n] & tracked, self.depth[n]) for n in self.made}
        known: dict[int, dict[Variant, float]] = defaultdict(tally)
        for node in self.whole if tracked else ():
            known[seen.operation[node]][kind[node]] += seen.weight[node]
        for node in sorted(self.made.keys() - self.whole) if tracked else ():
            reach = kind[node].reach
            for target, callee in (pair for unit in self.made[node] for pair in unit):
                below = kind.get(callee, Variant(target, 0, 0))
                reach |= (
                    below if callee in self.complete else _nearest(below, known[target], exact=False)
                ).reach
            kind[node] = kind[node]._replace(reach=reach)
        for node in (node for operation in self.evidence.programs for node in seen.nodes[operation]):
            kind[node] = kind[node]._replace(reach=0)  # one program serves them all
        return kind

    def _redistribute(self, nodes: list[int], kind: dict[int, Variant]) -> dict[int, float]:
        """The complete nodes with their weights, raised by those of the censored nodes that they may continue."""
        weight = self.seen.weight
        classes: dict[bool, dict[tuple[tuple[int, ...], int], list[int]]] = {True: {}, False: {}}
        for node in nodes:
            key = tuple([unit[0][0] for unit in self.made[node]]), kind[node].reach
            classes[node in self.complete].setdefault(key, []).append(node)
        donors = classes[True]
        mass = {key: sum(weight[node] for node in own) for key, own in donors.items()}
        beginning: dict[int, list[tuple[tuple[int, ...], int]]] = defaultdict(list)
        for key in donors if classes[False] else ():
            for prefix in _prefixes(key[0]):
                beginning[prefix].append(key)
        common = sorted(mass, key=mass.__getitem__, reverse=True)[:_MAX_COMPARED]
        for key, own in sorted(classes[False].items(), key=lambda item: -len(item[0][0])):
            (targets, reach), lost = key, sum(weight[node] for node in own)
            if not targets:  # it failed before it showed anything
                continue
            like = beginning[_prefixes(targets)[-1]] or [
                k for k in common if Counter(k[0]) >= Counter(targets)
            ]
            if like := [other for other in like if other[1] & reach == reach] or like:
                growth = 1 + lost / sum(mass[other] for other in like)
                for other in like:
                    mass[other] *= growth
            else:  # no call was seen to get further, so this is all that is known
                donors[key], mass[key] = own, lost
                for prefix in _prefixes(targets):
                    beginning[prefix].append(key)
        scale = {key: mass[key] / sum(weight[node] for node in own) for key, own in donors.items()}
        return {node: weight[node] * scale[key] for key, own in donors.items() for node in own}

    def _shares(
        self, node: int, kind: dict[int, Variant], weights: dict[Variant, float]
    ) -> Iterator[tuple[Variant, float]]:
        """The variants that a root may be, each with its probability."""
        own = kind[node]
        like = [] if node in self.complete else [v for v in weights if v.reach & own.reach == own.reach]
        total = sum(weights[variant] for variant in like)
        return ((v, weights[v] / total) for v in like) if total else iter([(_nearest(own, weights), 1.0)])

    def _options(self, variant: Variant, vectors: dict[tuple[tuple[Unit, int], ...], float]) -> list[Option]:
        by_set: dict[frozenset[Unit], dict[frozenset[tuple[Unit, int]], Option]] = defaultdict(dict)
        for vector, weight in sorted(vectors.items(), key=lambda item: (-item[1], item[0])):
            same = by_set[frozenset(unit for unit, _ in vector)]
            same.setdefault(
                frozenset(vector), Option(0.0, {unit: {n: 1.0} for unit, n in vector})
            ).weight += weight
        fallbacks, options = self.evidence.fallbacks.get(variant.operation, {}), []
        for units, same in by_set.items():
            exact = list(same.values())
            pooled = Option(
                sum(option.weight for option in exact), {unit: tally() for unit in exact[0].counts}
            )
            for option in exact:
                for unit, (count,) in option.counts.items():
                    pooled.counts[unit][count] += option.weight
            targets = {unit[0].operation for unit in units}
            varying = sum(len(counts) > 1 for counts in pooled.counts.values())
            # How many cache reads need a fallback depends on how many are followed by a database read anyway.
            paired = any(targets.intersection(fallbacks.get(target, ())) for target in targets)
            options += exact if paired or (varying > 1 and len(exact) <= _MAX_COUNT_VECTORS) else [pooled]
        if len(by_set) > _MAX_SETS and not (variant.reach or fallbacks):
            options = independent_calls(options, self.penalty) or options
        return sorted(options, key=lambda option: -option.weight)

    def _misfits(
        self, options: dict[Variant, list[Option]], weights: dict[int, dict[Variant, float]]
    ) -> dict[int, tuple[float, float]]:
        """For each operation, the share of its calls that reach each service: predicted against replayed."""
        seen, size = self.seen, len(self.services)
        missed = miss_probabilities(options, self.service, size)
        masks: dict[int, dict[int, float]] = defaultdict(tally)
        for node in self.whole:
            operation = seen.operation[node]
            masks[operation][self.reach[node] | 1 << self.service[operation]] += seen.weight[node]
        misfits: dict[int, tuple[float, float]] = {}
        for operation, own in masks.items():
            if operation in self.evidence.programs:
                continue
            packed = b"".join(mask.to_bytes((size + 7) // 8, "little") for mask in own)
            bits = np.unpackbits(np.frombuffer(packed, np.uint8).reshape(len(own), -1), 1, size, "little")
            runs = sum(own.values())
            replayed = np.array(list(own.values())) @ bits / runs
            entries = {variant: weight for variant, weight in weights[operation].items() if weight}
            predicted = 1 - sum(weight * missed[v] for v, weight in entries.items()) / sum(entries.values())
            middle = np.clip((replayed + predicted) / 2, 1e-12, 1 - 1e-12)
            error, score = (
                abs(predicted - replayed) / middle,
                runs * (predicted - replayed) ** 2 / (middle * (1 - middle)),
            )
            # The replay lacks the calls in which something failed, and may be off by their share.
            doubt = 1 - runs / sum(seen.weight[node] for node in seen.nodes[operation])
            off = (error > _CLOSE + doubt) | ((error > _CLOSE) & (score > self.penalty))
            for service in np.flatnonzero(off).tolist():
                found = float(error[service]), float(score[service])
                misfits[service] = max(misfits.get(service, found), found, key=lambda misfit: misfit[1])
        return misfits


def _nearest(wanted: Variant, weights: dict[Variant, float], *, exact: bool = True) -> Variant:
    """That variant if there is one, or else the commonest that reaches as much. Never a deeper one, which could
    make a recursion endless.
    """
    if exact and weights.get(wanted):
        return wanted
    return max(
        (variant for variant, weight in weights.items() if weight and variant.depth <= wanted.depth),
        key=lambda v: (v.reach & wanted.reach == wanted.reach, weights[v], v),
        default=wanted._replace(reach=0, depth=0),
    )


def _prefixes(targets: tuple[int, ...]) -> list[int]:
    """A hash of each prefix that does not depend on its order, since parallel calls begin in any."""
    total = 0
    return [total := total + hash((target, target + 1)) for target in targets]
