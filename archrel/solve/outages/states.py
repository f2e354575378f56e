"""The outage states over which a run's reliability is averaged: all of them, or the likely ones and a sample."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Bools, Floats, Ints
from archrel.model.laws import cumulative_hazard
from archrel.solve.outages.deployment import Deployment
from archrel.solve.outages.likely import LikelyStates

CONFIDENCE = 0.999  # of the bounds, where part of the answer is sampled
_MOST_CELLS = 4_000_000  # resource states times modules, which keeps their tables within some 200 MB
_SEED = 0  # an estimate is the same at every call, and what-ifs share their random numbers


@dataclass(frozen=True, eq=False)
class OutageStates:
    """The last `sampled` states are independent draws, which share the weight `rest`."""

    weight: Floats
    group: Ints  # each state's row in `up` and `down`, one for each state of the shared resources
    up: Floats  # by group and module of the deployment
    down: Floats
    column: dict[int, int]  # for each enumerated module of the deployment, its place in `is_down`
    is_down: Bools  # by state and enumerated module
    spared: Floats  # by group: the chance that nothing is down whose outage fails every run
    struck: Floats  # its complement
    sampled: int
    rest: float

    def __len__(self) -> int:
        return len(self.weight)

    def chances(self, module: int, states: Ints) -> tuple[Floats, Floats]:
        """That the deployment's module is up and down in these states."""
        if module in self.column:
            down = self.is_down[states, self.column[module]]
            return 1.0 * ~down, 1.0 * down
        return self.up[self.group[states], module], self.down[self.group[states], module]

    def bounds(self, enumerated: float, sampled: float) -> tuple[float, float]:
        """On a chance, given what the enumerated and the sampled states add to it."""
        if not self.sampled:
            return enumerated, enumerated + self.rest
        low, high = chernoff_bounds(min(sampled / self.rest, 1.0), self.sampled)
        return enumerated + self.rest * low, enumerated + self.rest * high


def outage_states(
    deployment: Deployment, most: int, *, kept: Bools, fatal: Bools, idle: Bools, fatal_resources: Bools
) -> OutageStates:
    """At most about `most` states.

    Modules are enumerated unless the solver draws them itself (`kept`), their outage fails every run (`fatal`),
    or it fails none (`idle`). The last two are set up, as are the `fatal_resources`.
    """
    free = ~(kept | fatal | idle)
    resource_up = np.where(fatal_resources, 1.0, deployment.resource_up)[None]
    resource_down = np.where(fatal_resources, 0.0, deployment.resource_down)[None]
    most_groups = max(min(most, _MOST_CELLS // max(len(free), 1)), 2)
    resources = LikelyStates(resource_up, resource_down, np.ones(1), most_groups)
    if resources.rest:
        resources = LikelyStates(resource_up, resource_down, np.ones(1), most_groups // 2)
    up, down = deployment.given(resources.down)
    modules = LikelyStates(up[:, free], down[:, free], resources.chance, most)
    weight, group, is_down = modules.chance, modules.group, modules.down
    sampled, rest = 0, 0.0
    if resources.rest or modules.rest:
        modules = LikelyStates(up[:, free], down[:, free], resources.chance, most // 2)
        rest, random = resources.rest + modules.rest, np.random.default_rng(_SEED)
        sampled = max((most_groups if resources.rest else most) // 2, 1)
        rare = int(random.binomial(sampled, resources.rest / rest))
        drawn_group, drawn = modules.sample(sampled - rare, random)
        rare_up, rare_down = deployment.given(resources.sample(rare, random)[1])
        weight = np.append(modules.chance, np.full(sampled, rest / sampled))
        group = np.concatenate([modules.group, drawn_group, len(up) + np.arange(rare)])
        is_down = np.vstack(
            [modules.down, drawn, random.random((rare, int(free.sum()))) < rare_down[:, free]]
        )
        up, down = np.vstack([up, rare_up]), np.vstack([down, rare_down])
    hazard = cumulative_hazard(down[:, fatal], up[:, fatal]).sum(axis=1)
    hazard += cumulative_hazard(deployment.resource_down, deployment.resource_up)[fatal_resources].sum()
    up[:, fatal | idle], down[:, fatal | idle] = 1.0, 0.0
    column = {module: place for place, module in enumerate(np.flatnonzero(free).tolist())}
    return OutageStates(
        weight, group, up, down, column, is_down, np.exp(-hazard), -np.expm1(-hazard), sampled, rest
    )


def chernoff_bounds(mean: float, count: int) -> tuple[float, float]:
    """Hoeffding's relative-entropy bounds on the mean of any variable in [0, 1], from `count` draws."""
    allowed = math.log(2 / (1 - CONFIDENCE)) / count

    def divergence(other: float) -> float:
        sides = (mean, other), (1 - mean, 1 - other)
        return sum(p * math.log(p / q) if q > 0 else math.inf for p, q in sides if p > 0)

    def towards(outer: float) -> float:
        inner = mean
        for _ in range(60):
            middle = (inner + outer) / 2
            inner, outer = (middle, outer) if divergence(middle) < allowed else (inner, middle)
        return outer

    return towards(0.0), towards(1.0)
