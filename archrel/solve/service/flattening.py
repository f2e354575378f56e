"""Flatten a model with calls or outages into a plain Markov chain, for analysis in continuous time.

The calls are folded into the visit that makes them. The visit then lasts for its own time plus the mean time
of its calls, and it fails if the module's own law or its calls fail. Outages are left out, except for modules
that are always down.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from archrel.arrays import Floats, sums
from archrel.errors import InputError, listing
from archrel.model.architecture import Architecture
from archrel.model.laws import Intensity
from archrel.model.modified import outage_fields
from archrel.solve.calls.expression import Expression
from archrel.solve.calls.forward import Forward
from archrel.solve.calls.graph import CallGraph, call_graph
from archrel.solve.calls.operators import Slot
from archrel.solve.calls.runs import RunModel, SolvedRuns
from archrel.solve.calls.tries import TryChances
from archrel.solve.outages.deployment import Deployment
from archrel.solve.service.visit_curve import VisitCurve

OUTAGES_LEFT_OUT = (
    "Results in service leave outages out: every resource and replica that can be up is taken to be up."
)


@dataclass(frozen=True, eq=False)
class Flattened:
    """A flattened model, with what is needed to attribute its results to the modules that are called.

    `model` has the same modules and transitions as the original, but only the modules that the chain visits
    can fail. `solved` holds the solved calls of the original, and `graph` its call graph.
    """

    model: Architecture
    notices: tuple[str, ...] = ()
    solved: SolvedRuns | None = None  # None if the model was plain already
    graph: CallGraph | None = None

    def occupancy(self, of_visits: Floats) -> Floats:
        """Share out the occupancy of each visited module among that module and those that it calls.

        Each gets a share in proportion to its mean time. Both arrays are indexed by module and time.
        """
        if self.graph is None:
            return of_visits
        own_time, shared_out = np.nan_to_num(self.graph.model.time), np.zeros_like(of_visits)
        duration = _mean_by_module(self.model, self.model.chain.time)
        for root in self.graph.roots:
            if duration[root] > 0:
                called = self.graph.calls_to(self.graph.visits(np.eye(1, len(own_time), root)[0]))
                shares = called * own_time / duration[root]
                shares[root] += max(1 - shares.sum(), 0.0)
                shared_out += np.outer(shares, of_visits[root])
        return shared_out


def flattened(model: Architecture) -> Flattened:
    if model.is_plain_chain:
        return Flattened(model)
    graph = call_graph(model)
    if (missing := graph.untimed).any():
        raise InputError(
            "in service a visit lasts as long as its call does, and there is no time for "
            f"{listing(model.named(np.flatnonzero(missing).tolist()))}. Add one, as in 'time: 5 ms' or 'time: 0'."
        )
    deployment, notices = Deployment(model, graph.reached), []
    up = deployment.given((deployment.resource_up == 0)[None])[0][0]
    down = {module for module, chance in zip(deployment.modules, up.tolist(), strict=True) if chance == 0}
    if len(down) < len(deployment.modules):
        notices.append(OUTAGES_LEFT_OUT)

    def only_certain_outages(slot: Slot, stated: TryChances) -> TryChances:
        return (0.0, 1.0) if slot.kind == "outage" and slot.number in down else stated

    base, laws = RunModel(Expression(graph)), model.laws
    solved = SolvedRuns(base, 1, only_certain_outages)
    chain = replace(
        model.chain, time=model.chain.time + graph.beneath(np.nan_to_num(model.time))[model.chain.module]
    )
    success, failure = (_mean_by_module(model, side[:, 0]) for side in solved.work)
    duration = _mean_by_module(model, chain.time)
    own_share = _mean_by_module(model, model.chain.time) / np.where(duration > 0, duration, 1.0)
    visited = np.bincount(chain.module, minlength=len(duration)) > 0
    varying = {module: law for module, law in laws.varying.items() if visited[module]}
    # If a visit can meet time-varying laws, the failure of its calls is an intensity, not a fixed chance.
    for root, laws_met in _varying_beneath(graph).items():
        if duration[root] > 0:
            curve = VisitCurve(
                base, only_certain_outages, root, float(duration[root]), float(own_share[root]), laws_met
            )
            varying[root], success[root], failure[root] = Intensity(curve), 1.0, 0.0
    notices += _approximations(model, varying, chain.time)
    flat = laws.followed_by(failure, np.where(visited, success, 1.0))
    # A module's rate acts only in its own share of the longer visit, so it is scaled down by that share.
    flat = replace(flat, rate=laws.rate * own_share, stated=laws.stated | visited, written=varying)
    plain = {module: replace(record, **_PLAIN) for module, record in model.records.items()}
    return Flattened(
        replace(model, laws=flat, records=plain, known_chain=chain), tuple(notices), solved, graph
    )


def flattened_together(calls: Forward, drawn: Iterable[Architecture], count: int) -> Iterator[Architecture]:
    """Flatten the `count` models in `drawn`, which differ only in their probabilities.

    This gives what `flattened` would, without compiling each model's calls. `calls` holds the calls of all
    the models, already solved, as arrays with one entry for each model.
    """
    flat = flattened(calls.expression.model).model
    success, failure = np.zeros((2, len(flat.modules), count))
    for module, work in calls.expression.work.items():
        success[module], failure[module] = calls.once(work)
    for scenario, model in enumerate(drawn):
        visit = model.laws.followed_by(failure[:, scenario], success[:, scenario])
        laws = flat.laws.with_chances(*visit.chances(np.arange(len(flat.modules)), 0.0))
        chain = replace(model.chain, time=flat.chain.time)
        yield replace(flat, laws=laws, interfaces=model.interfaces, known_chain=chain)


# The fields of a module that makes no calls and is never down.
_PLAIN: dict[str, Any] = {"calls": (), **outage_fields(None)}


def _approximations(model: Architecture, varying: Mapping[int, Intensity], durations: Floats) -> list[str]:
    """The notices for the ways in which the flattened model is only approximate."""
    notices, visited = [], model.chain.module
    # The modules whose calls meet time-varying laws have their failures spread over the visit as an
    # intensity.
    if spread := [module for module, law in varying.items() if isinstance(law.curve, VisitCurve)]:
        notices.append(
            f"In service, the calls of {listing(model.named(spread))} meet laws that vary in time, and fail as an "
            "intensity over the visit. The relative error is of the order of one visit's chance of failing."
        )
    by_time = model.laws.by_time
    by_time[spread] = True
    uneven = ~np.isclose(durations, _mean_by_module(model, durations)[visited], rtol=1e-9, atol=0)
    if averaged := np.unique(visited[uneven & by_time[visited] & (durations > model.chain.time)]).tolist():
        notices.append(
            f"In service, the intensity of {listing(model.named(averaged))} is spread over its calls by the mean "
            "of its times, though these depend on history."
        )
    return notices


def _varying_beneath(graph: CallGraph) -> dict[int, dict[int, Intensity]]:
    """For each visited module that makes calls, the time-varying laws that a visit can meet, if any."""
    varying, met = graph.model.laws.varying, dict[int, set[int]]()
    for component in graph.components if varying else ():
        callees = (callee for module in component for callee in graph.callees(module))
        met |= dict.fromkeys(
            component, (varying.keys() & component).union(*(met.get(c, ()) for c in callees))
        )
    return {
        root: {m: varying[m] for m in sorted(met[root])}
        for root in graph.roots
        if met.get(root) and graph.callees(root)
    }


def _mean_by_module(model: Architecture, by_state: Floats) -> Floats:
    """The unweighted mean of a value over the states of the chain that visit each module."""
    module, size = model.chain.module, len(model.modules)
    return np.asarray(sums(module, by_state, size) / np.maximum(np.bincount(module, minlength=size), 1))
