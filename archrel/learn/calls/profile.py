"""Learns which calls each operation makes when nothing fails, and how many of each.

An execution is one observed call of an operation, and is a node of a call tree. One that failed shows only
the beginning of what it would have done, so it is right-censored. Its weight goes to the complete executions
that begin in the same way (Efron's redistribution to the right, as in the Kaplan-Meier estimate).

An operation's calls may depend on who called it. So it is split into variants by which of the *tracked*
services it reaches, directly or through its callees. A service is tracked if the model would otherwise
misjudge what share of some operation's executions reach it.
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

# A relative error below this, in the share of executions that reach a service, never justifies a variant.
_NEGLIGIBLE_ERROR = 0.004
# Variants that BIC does not justify still make the model match the observed runs. They are added up to this
# number, or up to the number of operations if that is larger.
_READABLE_VARIANTS = 30
# The limit on the variants that tracking adds, even if BIC justifies more.
_MAX_VARIANTS = 1000
_MAX_UNROLLED = 16  # if no recursion is deeper than this, each level of it gets a variant
# The numbers of the calls in one set keep their joint distribution if it has at most this many combinations.
# With more, they are taken as independent.
_MAX_COUNT_VECTORS = 12
# A variant with more sets of calls than this is hard to read, so its calls are tested for independence.
_MAX_SETS = 16
# A censored execution that begins like no complete one is compared with this many of the commonest.
_MAX_COMPARED = 200
_SKIPPED = -1  # stands for the node of a call that was not made


@dataclass
class CallProfile:
    """The variants of all operations, and the calls that each variant makes."""

    # Each variant's sets of calls. The commonest variant of an operation, and the commonest set, come first.
    options: dict[Variant, list[Option]]
    start: dict[Variant, float]  # the weight of the runs that begin with each variant
    # By caller and target, the variant of the target that is called when it serves as a fallback.
    fallback_variants: dict[tuple[int, int], Variant]
    # By service, the most significant error in the share of an operation's executions that reach it: the
    # relative error, and its chi-squared statistic.
    misfits: dict[int, tuple[float, float]]

    @property
    def extra_variants(self) -> int:
        """The number of variants beyond one for each operation."""
        return len(self.options) - len({variant.operation for variant in self.options})


def learn_profile(evidence: Evidence) -> tuple[CallProfile, dict[str, float]]:
    """Learn each operation's calls, and track more services until the model fits or has too many variants.

    Also return the names of the services for which the share of executions that reach them is still
    significantly wrong, each with its relative error.
    """
    fitter = _VariantFitter(evidence)
    profile, tracked = fitter.fit(0), 0
    base = profile.extra_variants
    penalty = fitter.penalty
    readable = base + max(_READABLE_VARIANTS, len(evidence.observed.nodes))
    # First track the services that BIC justifies, and then any others that keep the model readable.
    for least, limit in ((penalty, base + _MAX_VARIANTS), (0.0, readable)):
        while profile.extra_variants < limit:
            ranked = sorted(profile.misfits.items(), key=lambda item: -item[1][1])
            wanted = [
                service for service, (_, score) in ranked if score > least and not tracked >> service & 1
            ]
            while wanted:
                more = tracked | sum(1 << service for service in wanted)
                if (finer := fitter.fit(more)).extra_variants <= limit:
                    profile, tracked = finer, more
                    break
                wanted = wanted[: len(wanted) // 2]
            else:
                break
    logging.getLogger(__name__).info(
        "%d distinct calls, %d further variants for %d tracked services",
        *(len(fitter.node_calls), profile.extra_variants, tracked.bit_count()),
    )
    untracked = {service: misfit for service, misfit in profile.misfits.items() if not tracked >> service & 1}
    return profile, {fitter.services[s]: error for s, (error, score) in untracked.items() if score > penalty}


class _VariantFitter:
    """Fits the variants and their calls for any choice of tracked services, which is given as a bit mask."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.observed = evidence, evidence.observed
        observed = self.observed
        self.penalty = math.log(max(sum(observed.roots.values()), 8))  # BIC's penalty for one parameter
        self.services = sorted({service for service, _ in observed.operations})
        number = {name: index for index, name in enumerate(self.services)}
        self.service = [number[service] for service, _ in observed.operations]
        # The calls of each node whose calls are known, without fallbacks. A call is a tuple of (target, node)
        # pairs, which has several only for a redundant group.
        self.node_calls: dict[int, list[tuple[tuple[int, int], ...]]] = {}
        self.complete: set[int] = set()  # the nodes that show all their calls, and so are not censored
        self.complete_trees: set[int] = set()  # the complete nodes with only complete nodes beneath them
        # By node, the bit mask of the services beneath it, and the depth of recursion beneath it. The extra
        # entry at the end is that of _SKIPPED.
        self.reach, self.depth = ([0] * (len(observed.weight) + 1) for _ in range(2))
        cycle = evidence.cycle
        for node in sorted(evidence.calls):
            operation, calls = observed.operation[node], evidence.calls[node]
            primary = [call for call in calls if not call.is_fallback]
            if node in evidence.passed_on:  # calls after a fatal failure only clean up, so they are dropped
                fatal = (
                    c
                    for c in calls
                    if c.failed and evidence.counted_under(operation, c.target) == evidence.passed_on[node]
                )
                cutoff = max((call.first_after for call in fatal), default=0) or len(observed.attempts[node])
                primary = [call for call in primary if call.position < cutoff]
            self.node_calls[node] = [
                tuple([(m.target, m.node) for m in (call, *call.peers)]) for call in primary
            ]
            fallbacks = evidence.fallbacks[operation]
            # After a failed cache read it is not known whether the database would have been read anyway.
            unclear = bool(fallbacks) and any(
                fallbacks[c.target][f.target] for c in primary for f in c.replaced_by
            )
            if breakers := evidence.breakers[operation]:
                unclear |= self._close_breakers(self.node_calls[node], breakers)
            is_complete = not (observed.flags[node] & FAILED or unclear)
            if is_complete:
                self.complete.add(node)
            for unit in self.node_calls[node]:
                for target, callee in unit:
                    self.reach[node] |= 1 << self.service[target] | self.reach[callee]
                    is_complete = is_complete and (
                        callee in self.complete_trees or not evidence.policies.get(target)
                    )
                    if cycle[target] == cycle[operation]:
                        self.depth[node] = max(self.depth[node], self.depth[callee] + 1)
            if is_complete:
                self.complete_trees.add(node)
        if max(self.depth) > _MAX_UNROLLED:
            self.depth = [0] * len(self.depth)

    @staticmethod
    def _close_breakers(made: list[tuple[tuple[int, int], ...]], breakers: dict[int, int]) -> bool:
        """Replace each fallback that an open circuit breaker chose by the call that it skipped.

        Return whether there was any.
        """
        targets = [unit[0][0] for unit in made]
        skipped = [
            position for position, target in enumerate(targets) if breakers.get(target, target) not in targets
        ]
        for position in skipped:
            made[position] = ((breakers[targets[position]], _SKIPPED),)
        return bool(skipped)

    def fit(self, tracked: int) -> CallProfile:
        observed = self.observed
        node_variants = self._node_variants(tracked)
        donors = {
            operation: self._redistribute(nodes, node_variants) for operation, nodes in observed.nodes.items()
        }
        weights: dict[int, dict[Variant, float]] = defaultdict(tally)
        for operation, by_key in donors.items():
            for node, weight in by_key.items():
                weights[operation][node_variants[node]] += weight
        chosen: dict[tuple[int, int], Variant] = {}

        def variant_of(pair: tuple[int, int]) -> Variant:
            if (nearest := chosen.get(pair)) is None:
                target, node = pair
                nearest = chosen[pair] = _nearest(
                    node_variants.get(node, Variant(target, 0, 0)), weights[target]
                )
            return nearest

        # By variant, the weight of each combination of calls and their numbers.
        vectors: dict[Variant, dict[tuple[tuple[Unit, int], ...], float]] = defaultdict(tally)
        for by_key in donors.values():
            for node, weight in by_key.items():
                units = Counter(tuple(sorted(map(variant_of, unit))) for unit in self.node_calls[node])
                vectors[node_variants[node]][tuple(units.items())] += weight
        start: dict[Variant, float] = tally()
        for node, weight in observed.roots.items():
            for variant, share in self._shares(node, node_variants, weights[observed.operation[node]]):
                start[variant] += weight * share
        fallback_variants: dict[tuple[int, int], dict[Variant, float]] = defaultdict(tally)
        for operation in filter(self.evidence.fallbacks.get, observed.nodes):
            for node in observed.nodes[operation]:
                for call in members(self.evidence.calls[node]):
                    if call.is_fallback:
                        fallback_variants[operation, call.target][variant_of((call.target, call.node))] += (
                            observed.weight[node]
                        )
        variants = {*vectors, *chosen.values(), *start}
        for operation in self.evidence.programs:  # a program may call a target that no complete node does
            variants |= {variant_of((target, _SKIPPED)) for target in self.evidence.policies[operation]}
        options = {
            variant: self._options(variant, vectors[variant])
            for variant in sorted(variants, key=lambda v: (v.operation, -weights[v.operation][v], v))
        }
        best = {pair: max(by_key, key=by_key.__getitem__) for pair, by_key in fallback_variants.items()}
        return CallProfile(options, dict(start), best, self._misfits(options, weights))

    def _node_variants(self, tracked: int) -> dict[int, Variant]:
        """Return each node's variant.

        If a failure hid some of the services that a callee would have reached, they are taken from the
        callee's commonest variant that agrees with what was seen.
        """
        observed = self.observed
        node_variants = {
            n: Variant(observed.operation[n], self.reach[n] & tracked, self.depth[n]) for n in self.node_calls
        }
        known: dict[int, dict[Variant, float]] = defaultdict(tally)
        for node in self.complete_trees if tracked else ():
            known[observed.operation[node]][node_variants[node]] += observed.weight[node]
        for node in sorted(self.node_calls.keys() - self.complete_trees) if tracked else ():
            reach = node_variants[node].reach
            for target, callee in (pair for unit in self.node_calls[node] for pair in unit):
                below = node_variants.get(callee, Variant(target, 0, 0))
                reach |= (
                    below if callee in self.complete else _nearest(below, known[target], exact=False)
                ).reach
            node_variants[node] = node_variants[node]._replace(reach=reach)
        for node in (node for operation in self.evidence.programs for node in observed.nodes[operation]):
            # One program describes all of these nodes.
            node_variants[node] = node_variants[node]._replace(reach=0)
        return node_variants

    def _redistribute(self, nodes: list[int], node_variants: dict[int, Variant]) -> dict[int, float]:
        """Return the weights of one operation's complete nodes, with those of its censored nodes added.

        A censored node's weight is shared, in proportion, among the complete nodes that begin with the same
        calls.
        """
        weight = self.observed.weight
        # The complete (True) and the censored (False) nodes, grouped by their targets and the services
        # reached.
        classes: dict[bool, dict[tuple[tuple[int, ...], int], list[int]]] = {True: {}, False: {}}
        for node in nodes:
            key = tuple([unit[0][0] for unit in self.node_calls[node]]), node_variants[node].reach
            classes[node in self.complete].setdefault(key, []).append(node)
        donors = classes[True]
        mass = {key: sum(weight[node] for node in group) for key, group in donors.items()}
        # The groups of complete nodes, by the hash of each prefix of their targets.
        by_prefix: dict[int, list[tuple[tuple[int, ...], int]]] = defaultdict(list)
        for key in donors if classes[False] else ():
            for prefix in _prefix_hashes(key[0]):
                by_prefix[prefix].append(key)
        common = sorted(mass, key=mass.__getitem__, reverse=True)[:_MAX_COMPARED]
        for key, group in sorted(classes[False].items(), key=lambda item: -len(item[0][0])):
            (targets, reach), censored_weight = key, sum(weight[node] for node in group)
            if not targets:  # it failed before it showed anything
                continue
            matching = by_prefix[_prefix_hashes(targets)[-1]] or [
                k for k in common if Counter(k[0]) >= Counter(targets)
            ]
            if matching := [other for other in matching if other[1] & reach == reach] or matching:
                growth = 1 + censored_weight / sum(mass[other] for other in matching)
                for other in matching:
                    mass[other] *= growth
            else:  # no execution was seen to get further, so these count as complete
                donors[key], mass[key] = group, censored_weight
                for prefix in _prefix_hashes(targets):
                    by_prefix[prefix].append(key)
        scale = {key: mass[key] / sum(weight[node] for node in group) for key, group in donors.items()}
        return {node: weight[node] * scale[key] for key, group in donors.items() for node in group}

    def _shares(
        self, node: int, node_variants: dict[int, Variant], weights: dict[Variant, float]
    ) -> Iterator[tuple[Variant, float]]:
        """Return the variants that the root of a run may be, with their probabilities.

        A censored root may be any variant that reaches at least the services that it was seen to reach.
        """
        seen_variant = node_variants[node]
        matching = (
            []
            if node in self.complete
            else [v for v in weights if v.reach & seen_variant.reach == seen_variant.reach]
        )
        total = sum(weights[variant] for variant in matching)
        return (
            ((v, weights[v] / total) for v in matching)
            if total
            else iter([(_nearest(seen_variant, weights), 1.0)])
        )

    def _options(self, variant: Variant, vectors: dict[tuple[tuple[Unit, int], ...], float]) -> list[Option]:
        """Return a variant's options, the commonest first, from the weight of each combination of calls."""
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
        """Compare the predicted and observed shares of each operation's executions that reach each service.

        Return the relative error and the chi-squared statistic of the most significant misfit, by service.
        """
        observed, size = self.observed, len(self.services)
        missed = miss_probabilities(options, self.service, size)
        masks: dict[int, dict[int, float]] = defaultdict(tally)
        for node in self.complete_trees:
            operation = observed.operation[node]
            masks[operation][self.reach[node] | 1 << self.service[operation]] += observed.weight[node]
        misfits: dict[int, tuple[float, float]] = {}
        for operation, by_mask in masks.items():
            if operation in self.evidence.programs:
                continue
            packed = b"".join(mask.to_bytes((size + 7) // 8, "little") for mask in by_mask)
            bits = np.unpackbits(np.frombuffer(packed, np.uint8).reshape(len(by_mask), -1), 1, size, "little")
            runs = sum(by_mask.values())
            actual = np.array(list(by_mask.values())) @ bits / runs
            entries = {variant: weight for variant, weight in weights[operation].items() if weight}
            predicted = 1 - sum(weight * missed[v] for v, weight in entries.items()) / sum(entries.values())
            middle = np.clip((actual + predicted) / 2, 1e-12, 1 - 1e-12)
            error, score = (
                abs(predicted - actual) / middle,
                runs * (predicted - actual) ** 2 / (middle * (1 - middle)),
            )
            # The observed share leaves out the executions in which something failed, so it may be off by as
            # much as their share.
            doubt = 1 - runs / sum(observed.weight[node] for node in observed.nodes[operation])
            is_wrong = (error > _NEGLIGIBLE_ERROR + doubt) | (
                (error > _NEGLIGIBLE_ERROR) & (score > self.penalty)
            )
            for service in np.flatnonzero(is_wrong).tolist():
                this_misfit = float(error[service]), float(score[service])
                misfits[service] = max(
                    misfits.get(service, this_misfit), this_misfit, key=lambda misfit: misfit[1]
                )
        return misfits


def _nearest(wanted: Variant, weights: dict[Variant, float], *, exact: bool = True) -> Variant:
    """Return the variant in `weights` that best stands in for the wanted one.

    With `exact`, that is the wanted variant itself if it has any weight. Otherwise it is the commonest
    variant, of those that reach all the same services if there are any. It is never a deeper one, since that
    could make a recursion endless.
    """
    if exact and weights.get(wanted):
        return wanted
    return max(
        (variant for variant, weight in weights.items() if weight and variant.depth <= wanted.depth),
        key=lambda v: (v.reach & wanted.reach == wanted.reach, weights[v], v),
        default=wanted._replace(reach=0, depth=0),
    )


def _prefix_hashes(targets: tuple[int, ...]) -> list[int]:
    """Return a hash of each prefix that ignores its order, since parallel calls begin in any order."""
    total = 0
    return [total := total + hash((target, target + 1)) for target in targets]
