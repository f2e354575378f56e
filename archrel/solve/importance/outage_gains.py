"""What a module's outages cost, and what one more replica would win back.

Given the state of the shared resources, the reliability is linear in a module's chance of being down. So each
gain is a sum over outage states of the weight of the state, the fall in that chance, and the Birnbaum importance:
the reliability with the module up less that with it down. Where the states are too many, each module gets a
priority sample of them, and a ratio estimate.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from archrel.arrays import Floats, Ints, sums
from archrel.model.laws import cumulative_hazard
from archrel.model.module import Module
from archrel.solve.calls.operators import Slot
from archrel.solve.importance.what_if_gains import affordable_solves, rise
from archrel.solve.outages.deployment import Deployment
from archrel.solve.outages.states import OutageStates, outage_states
from archrel.solve.what_ifs import ALWAYS_FAILS, NEGLIGIBLE, NEVER_FAILS, WhatIf, WhatIfSolver, failing
from archrel.work import progress

SOLVES_A_STATE = 3  # with the module down, up, and up and never failing
FEWEST_STATES = 16  # for one module; the few likely states carry nearly all the weight
_MOST_STATES, _MOST_CELLS = 50_000, 20_000_000  # to choose from; cells are states times modules
_MOST_PLACEMENTS = 8  # tried for one module's further replica

_log = logging.getLogger(__name__)


Task = tuple[WhatIf, Ints]  # a what-if, and the outage states to solve it in


class OutageGain(NamedTuple):
    always_up: float
    once_flawless: float  # the same, once the module's own law never fails
    replica: float
    on: str | None  # the resources of the best further replica, if it needs any


@dataclass(frozen=True, eq=False)
class _Sample:
    """The states that one module is solved in."""

    states: Ints
    weight: Floats  # that each stands for
    by_group: Floats  # the weight of all states, by the state of the shared resources


class _WithFurtherReplicas(Deployment):
    """After the modules that can be down, the same with one more replica, as if they were modules too."""

    def __init__(self, solver: WhatIfSolver, further: Sequence[tuple[int, Module]]) -> None:
        super().__init__(solver.model, solver.graph.reached)
        self.modules += [module for module, _ in further]
        self._records += [record for _, record in further]


def outage_gains(
    solver: WhatIfSolver, modules: Sequence[int], unreliability: float
) -> tuple[dict[int, OutageGain], bool]:
    """For these modules, which can be down; and whether the figures are exact."""
    if not modules:
        return {}, True
    deployment = solver.deployment
    options = {module: list(_further_replicas(solver, module)) for module in modules}
    further = [(module, record) for module in modules for record, _ in options[module]]
    states, down, spared = _states(solver, _WithFurtherReplicas(solver, further))
    place = {module: place for place, module in enumerate(deployment.modules)}
    quota = max(int(affordable_solves(solver) / (SOLVES_A_STATE * len(modules))), FEWEST_STATES)
    is_exact, samples = states.rest <= NEGLIGIBLE * unreliability, []
    tasks: list[Task] = []
    for module in modules:
        weight = states.weight * (down[:, place[module]] * spared[:, place[module]])[states.group]
        chosen, stands_for, is_whole = _priority_sample(weight, quota)
        samples.append(_Sample(chosen, stands_for, sums(states.group, weight, len(down))))
        is_exact &= is_whole
        slot = Slot("outage", module)
        flawless = {**failing(solver.model, module, NEVER_FAILS), slot: NEVER_FAILS}
        tasks += [({slot: ALWAYS_FAILS}, chosen), ({slot: NEVER_FAILS}, chosen), (flawless, chosen)]
    _log.info("outage gains of %d modules, each in at most %d of %d states", len(modules), quota, len(states))
    solved, found = iter(_solve_each(solver, tasks, states)), {}
    with_further = iter(down[:, len(deployment.modules) :].T)
    for module, sample in zip(modules, samples, strict=True):
        lost, up, perfect = next(solved), next(solved), next(solved)
        now, birnbaum, group = down[:, place[module]], rise(lost, up), states.group[sample.states]
        cured = [np.maximum(now - next(with_further), 0) / np.fmax(now, 1e-300) for _ in options[module]]
        gains = [_estimate(sample, group, share, birnbaum) for share in cured]
        best, whole = int(np.argmax(gains)), np.ones(len(now))
        found[module] = OutageGain(
            _estimate(sample, group, whole, birnbaum),
            _estimate(sample, group, whole, rise(lost, perfect)),
            gains[best],
            options[module][best][1],
        )
    return found, bool(is_exact)


def _solve_each(solver: WhatIfSolver, tasks: Sequence[Task], states: OutageStates) -> list[Floats]:
    """For each task, the chances of success and of failure (axis 0) in each of its states (axis 1)."""
    chain, step = solver.model.chain, solver.base.at_once(keep=False)
    state = np.concatenate([chosen for _, chosen in tasks])
    edges = np.cumsum([0, *(len(chosen) for _, chosen in tasks)])
    task = np.repeat(np.arange(len(tasks)), np.diff(edges))
    what_ifs, chances = [what_if for what_if, _ in tasks], np.empty((2, len(state)))
    with progress("Solving outages", len(state)) as advance:
        for first in range(0, len(state), step):
            batch = slice(first, first + step)
            runs = solver.batch(what_ifs, task[batch], states, state[batch], keep=False)
            chances[:, batch] = chain.start @ runs.success + chain.empty, chain.start @ runs.failure
            advance(len(state[batch]))
    return np.split(chances, edges[1:-1], axis=1)


def _further_replicas(solver: WhatIfSolver, module: int) -> Iterator[tuple[Module, str | None]]:
    """The module with one more replica: where it has one, or where a module that shares such a place has.

    A resource that only one replica needs is that replica's own, and the further one gets another like it.
    """
    records, shared = solver.model.records, set(solver.deployment.shared)
    record = records[module]
    if isinstance(record.replicas, int):
        yield replace(record, replicas=record.replicas + 1), None
        return
    own = dict.fromkeys(record.replicas)
    beside = (records[other].replicas for other in solver.deployment.modules)
    layouts = dict.fromkeys(row for row in beside if not isinstance(row, int))
    elsewhere = (names for row in layouts if own.keys() & row for names in row if shared.issuperset(names))
    placements = list(dict.fromkeys(names for names in elsewhere if names not in own))
    for names in [*placements[: _MOST_PLACEMENTS // 2], *own][:_MOST_PLACEMENTS]:
        words = ", ".join(name if name in shared else f"another like {name}" for name in names)
        yield replace(record, replicas=(*record.replicas, names)), words or None


def _states(solver: WhatIfSolver, deployment: Deployment) -> tuple[OutageStates, Floats, Floats]:
    """The outage states, in which the modules whose outage fails every run are up.

    Then, by state of the resources and module: its chance of being down, and that all those others are up.
    No resource is factored out, since a further replica may be what makes its outage harmless.
    """
    further = len(deployment.modules) - len(solver.drawn)
    fatal, idle = (np.append(flags, np.zeros(further, dtype=bool)) for flags in solver.factors[:2])
    states = outage_states(
        deployment,
        min(_MOST_STATES, _MOST_CELLS // len(fatal)),
        kept=np.append(solver.drawn, np.ones(further, dtype=bool)) | fatal,
        fatal=np.zeros_like(fatal),
        idle=idle,
        fatal_resources=np.zeros(len(deployment.shared), dtype=bool),
    )
    hazard, others = np.where(fatal, cumulative_hazard(states.down, states.up), 0.0), np.zeros_like(states.up)
    # The others' hazard is summed from both sides, since a module's own may be infinite.
    others[:, 1:] += np.cumsum(hazard, axis=1)[:, :-1]
    others[:, :-1] += np.cumsum(hazard[:, ::-1], axis=1)[:, -2::-1]
    spared = replace(states, up=np.where(fatal, 1.0, states.up), down=np.where(fatal, 0.0, states.down))
    return spared, states.down, np.exp(-others)


def _priority_sample(weight: Floats, most: int) -> tuple[Ints, Floats, bool]:
    """At most `most` states, the weights that make their sum unbiased, and whether none that counts is missed.

    The heavy states are certain to be taken, and each light one with a chance in proportion to its weight.
    """
    (states,) = np.nonzero(weight)
    if len(states) <= most:
        return states, weight[states], True
    priority = weight[states] / (1 - np.random.default_rng(0).random(len(states)))
    order = np.argpartition(-priority, most)
    chosen, missed = states[order[:most]], weight[states[order[most:]]].sum()
    return chosen, np.maximum(weight[chosen], priority[order[most]]), missed <= NEGLIGIBLE * weight.sum()


def _estimate(sample: _Sample, group: Ints, cured: Floats, importance: Floats) -> float:
    """The gain if, in each state of the resources, this share of the module's outages is `cured`."""
    weight = sample.weight * cured[group]
    weight = weight if weight.any() else sample.weight
    return float(sample.by_group @ cured * (weight @ importance) / weight.sum()) if weight.any() else 0.0
