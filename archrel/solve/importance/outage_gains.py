"""What a module's outages cost, and what one more replica would win back.

An outage state says which resources and modules are down. Given the state of the shared resources, the
reliability is linear in a module's chance of being down. So each gain is a sum, over the outage states, of
the product of three terms: the state's probability, the fall in the module's chance of being down, and its
Birnbaum importance, which is the reliability with the module up minus that with it down. Where the states are
too many, each module gets a priority sample of them, and a ratio estimate.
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

SOLVES_A_STATE = 3  # each state is solved with the module down, with it up, and with it up and never failing
# A module's sample may always have this many states. The few likely ones carry nearly all the probability.
FEWEST_STATES = 16
# The limits on the outage states that the samples are taken from, and on those states times the modules.
_MOST_STATES, _MOST_CELLS = 50_000, 20_000_000
_MOST_PLACEMENTS = 8  # the most sets of resources that are tried for one module's further replica

_log = logging.getLogger(__name__)


_Task = tuple[WhatIf, Ints]  # a what-if, and the outage states to solve it in


class OutageGain(NamedTuple):
    """The rise in reliability from each remedy for one module's outages."""

    always_up: float  # if the module were never down
    always_up_if_perfect: float  # what never being down adds once the module's own law never fails
    replica: float  # if it had one more replica, on the best resources that were tried
    on: str | None  # the resources of that replica, in words, if it needs any


@dataclass(frozen=True, eq=False)
class _Sample:
    """The outage states that one module is solved in."""

    states: Ints
    weight: Floats  # the probability that each sampled state stands for
    # The exact total weight of all states, sampled or not, for each state of the shared resources.
    by_group: Floats


class _WithFurtherReplicas(Deployment):
    """The deployment, with an extra module at the end for each further replica that is tried.

    The extra module is a copy of the real one with that replica added, so its chance of being down comes with
    all the others.
    """

    def __init__(self, solver: WhatIfSolver, further: Sequence[tuple[int, Module]]) -> None:
        super().__init__(solver.model, solver.graph.reached)
        self.modules += [module for module, _ in further]
        self._records += [record for _, record in further]


def outage_gains(
    solver: WhatIfSolver, modules: Sequence[int], unreliability: float
) -> tuple[dict[int, OutageGain], bool]:
    """The gains of these modules, all of which can be down, and whether the figures are exact."""
    if not modules:
        return {}, True
    deployment = solver.deployment
    options = {module: list(_further_replicas(solver, module)) for module in modules}
    further = [(module, record) for module in modules for record, _ in options[module]]
    states, down, others_up = _states(solver, _WithFurtherReplicas(solver, further))
    column = {module: index for index, module in enumerate(deployment.modules)}
    quota = max(int(affordable_solves(solver) / (SOLVES_A_STATE * len(modules))), FEWEST_STATES)
    is_exact, samples = states.rest <= NEGLIGIBLE * unreliability, []
    tasks: list[_Task] = []
    for module in modules:
        weight = states.weight * (down[:, column[module]] * others_up[:, column[module]])[states.group]
        chosen, stands_for, is_whole = _priority_sample(weight, quota)
        samples.append(_Sample(chosen, stands_for, sums(states.group, weight, len(down))))
        is_exact &= is_whole
        slot = Slot("outage", module)
        up_and_perfect = {**failing(solver.model, module, NEVER_FAILS), slot: NEVER_FAILS}
        tasks += [({slot: ALWAYS_FAILS}, chosen), ({slot: NEVER_FAILS}, chosen), (up_and_perfect, chosen)]
    _log.info("outage gains of %d modules, each in at most %d of %d states", len(modules), quota, len(states))
    solved, by_module = iter(_solve_each(solver, tasks, states)), {}
    with_further = iter(down[:, len(deployment.modules) :].T)
    for module, sample in zip(modules, samples, strict=True):
        if_down, if_up, if_perfect = next(solved), next(solved), next(solved)
        down_now, birnbaum, group = down[:, column[module]], rise(if_down, if_up), states.group[sample.states]
        cured = [
            np.maximum(down_now - next(with_further), 0) / np.fmax(down_now, 1e-300) for _ in options[module]
        ]
        gains = [_estimate(sample, group, share, birnbaum) for share in cured]
        best, whole = int(np.argmax(gains)), np.ones(len(down_now))
        by_module[module] = OutageGain(
            _estimate(sample, group, whole, birnbaum),
            _estimate(sample, group, whole, rise(if_down, if_perfect)),
            gains[best],
            options[module][best][1],
        )
    return by_module, bool(is_exact)


def _solve_each(solver: WhatIfSolver, tasks: Sequence[_Task], states: OutageStates) -> list[Floats]:
    """For each task, the chances of success and of failure (axis 0) in each of its states (axis 1)."""
    chain, step = solver.model.chain, solver.run_model.batch_size(keep=False)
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
    """Each way to add a replica: the module's new record, and the replica's resources in words.

    The new replica may run where one of the module's replicas does. If another module has a replica on the
    same resources as one of those, it may also run beside that module's other replicas, provided that their
    resources are shared.

    A resource that only one replica needs belongs to that replica, so the new one gets another like it.
    """
    records, shared = solver.model.records, set(solver.deployment.shared)
    record = records[module]
    if isinstance(record.replicas, int):
        yield replace(record, replicas=record.replicas + 1), None
        return
    present = dict.fromkeys(record.replicas)
    all_replicas = (records[other].replicas for other in solver.deployment.modules)
    layouts = dict.fromkeys(row for row in all_replicas if not isinstance(row, int))
    elsewhere = (
        names for row in layouts if present.keys() & row for names in row if shared.issuperset(names)
    )
    placements = list(dict.fromkeys(names for names in elsewhere if names not in present))
    for names in [*placements[: _MOST_PLACEMENTS // 2], *present][:_MOST_PLACEMENTS]:
        words = ", ".join(name if name in shared else f"another like {name}" for name in names)
        yield replace(record, replicas=(*record.replicas, names)), words or None


def _states(solver: WhatIfSolver, deployment: Deployment) -> tuple[OutageStates, Floats, Floats]:
    """The outage states, and two arrays that are indexed by state of the resources and by module.

    A module is fatal if its outage fails every run, and the states have every fatal module up. The first
    array holds the module's chance of being down. The second holds the chance that all fatal modules other
    than itself are up.

    Every shared resource is enumerated, even a fatal one, since a further replica may make its outage
    harmless.
    """
    further = len(deployment.modules) - len(solver.drawn)
    fatal, idle = (np.append(flags, np.zeros(further, dtype=bool)) for flags in solver.factorable_outages[:2])
    states = outage_states(
        deployment,
        min(_MOST_STATES, _MOST_CELLS // len(fatal)),
        kept=np.append(solver.drawn, np.ones(further, dtype=bool)) | fatal,
        fatal=np.zeros_like(fatal),
        idle=idle,
        fatal_resources=np.zeros(len(deployment.shared), dtype=bool),
    )
    hazard, others = np.where(fatal, cumulative_hazard(states.down, states.up), 0.0), np.zeros_like(states.up)
    # The hazards before and after each module are summed apart. Subtracting its own from the total would fail
    # where that is infinite.
    others[:, 1:] += np.cumsum(hazard, axis=1)[:, :-1]
    others[:, :-1] += np.cumsum(hazard[:, ::-1], axis=1)[:, -2::-1]
    fatal_up = replace(states, up=np.where(fatal, 1.0, states.up), down=np.where(fatal, 0.0, states.down))
    return fatal_up, states.down, np.exp(-others)


def _priority_sample(weight: Floats, most: int) -> tuple[Ints, Floats, bool]:
    """At most `most` states, weights that make their sum unbiased, and whether the rest is negligible.

    In priority sampling the heavy states are certain to be taken, and each light one has a chance in
    proportion to its weight.
    """
    (states,) = np.nonzero(weight)
    if len(states) <= most:
        return states, weight[states], True
    priority = weight[states] / (1 - np.random.default_rng(0).random(len(states)))
    order = np.argpartition(-priority, most)
    chosen, missed = states[order[:most]], weight[states[order[most:]]].sum()
    return chosen, np.maximum(weight[chosen], priority[order[most]]), missed <= NEGLIGIBLE * weight.sum()


def _estimate(sample: _Sample, group: Ints, cured: Floats, importance: Floats) -> float:
    """The ratio estimate of the gain if the share `cured` of the module's outages were removed.

    `cured` runs over the states of the shared resources, and `group` gives each sampled state's index into
    it. `importance` runs over the sampled states.
    """
    weight = sample.weight * cured[group]
    weight = weight if weight.any() else sample.weight
    return float(sample.by_group @ cured * (weight @ importance) / weight.sum()) if weight.any() else 0.0
