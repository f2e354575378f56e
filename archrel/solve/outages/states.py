"""Choose the outage states over which the reliability of a run is averaged.

An outage state says which shared resources and which modules are down for the whole run. If there are few
states, all are listed. Otherwise the most probable ones are listed, and a random sample stands for the rest.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Bools, Floats, Ints
from archrel.model.laws import cumulative_hazard
from archrel.solve.outages.deployment import Deployment
from archrel.solve.outages.likely import LikelyStates

CONFIDENCE = 0.999  # the confidence level of the bounds on an answer that is partly sampled
_MOST_CELLS = 4_000_000  # the limit on resource states times modules, which keeps their tables near 200 MB
_SEED = 0  # fixed, so that an estimate is repeatable and variants of a model use common random numbers


@dataclass(frozen=True, eq=False)
class OutageStates:
    """Weighted outage states. The last `sampled` of them are random draws, which share the weight `rest`.

    A group is one state of the shared resources. Modules are numbered by their index in `Deployment.modules`.
    A module is enumerated if each state says whether it is down. Any other has only a chance in each group.
    """

    weight: Floats  # the probability that each state stands for
    group: Ints  # each state's group, which is its row in `up` and `down`
    up: Floats  # [group, module]: the chance that the module is up
    down: Floats  # [group, module]: the chance that the module is down
    column: dict[int, int]  # for each enumerated module, its column in `is_down`
    is_down: Bools  # [state, column]: whether the enumerated module is down
    # A single point of failure, whose outage fails every run, may be factored out: it is up in every state,
    # and the reliability must be multiplied by `spared`. For each group, `spared` is the chance that all such
    # modules and resources are up, and `struck` is the chance that at least one is down.
    spared: Floats
    struck: Floats
    sampled: int
    rest: float  # the total probability of the states that are not listed exactly

    def __len__(self) -> int:
        return len(self.weight)

    def chances(self, module: int, states: Ints) -> tuple[Floats, Floats]:
        """The chances that the module is up and that it is down, in each of these states."""
        if module in self.column:
            down = self.is_down[states, self.column[module]]
            return 1.0 * ~down, 1.0 * down
        return self.up[self.group[states], module], self.down[self.group[states], module]

    def bounds(self, enumerated: float, sampled: float) -> tuple[float, float]:
        """Confidence bounds on a probability, given what the enumerated and the sampled states add to it."""
        if not self.sampled:
            return enumerated, enumerated + self.rest
        low, high = chernoff_bounds(min(sampled / self.rest, 1.0), self.sampled)
        return enumerated + self.rest * low, enumerated + self.rest * high


def outage_states(
    deployment: Deployment, most: int, *, kept: Bools, fatal: Bools, idle: Bools, fatal_resources: Bools
) -> OutageStates:
    """List about `most` outage states at most, and sample if there are more.

    The masks say which of the deployment's modules need not be enumerated:

    - `kept` modules keep their chance of being down, because the caller averages over their outages itself.
    - `fatal` modules fail every run when they are down. They count as up, and their chances go into `spared`.
    - `idle` modules fail no run when they are down. They count as up.

    `fatal_resources` is a mask of the shared resources, which are then treated like `fatal` modules.
    """
    enumerated = ~(kept | fatal | idle)
    resource_up = np.where(fatal_resources, 1.0, deployment.resource_up)[None]
    resource_down = np.where(fatal_resources, 0.0, deployment.resource_down)[None]
    most_groups = max(min(most, _MOST_CELLS // max(len(enumerated), 1)), 2)
    resources = LikelyStates(resource_up, resource_down, np.ones(1), most_groups)
    if resources.rest:
        resources = LikelyStates(resource_up, resource_down, np.ones(1), most_groups // 2)
    up, down = deployment.given(resources.down)
    modules = LikelyStates(up[:, enumerated], down[:, enumerated], resources.chance, most)
    weight, group, is_down = modules.chance, modules.group, modules.down
    sampled, rest = 0, 0.0
    if resources.rest or modules.rest:
        # Not all states fit, so half of them go to a sample of the rest. `rare` of the draws have a state of
        # the resources that is not listed, and each of those makes a new group.
        modules = LikelyStates(up[:, enumerated], down[:, enumerated], resources.chance, most // 2)
        rest, random = resources.rest + modules.rest, np.random.default_rng(_SEED)
        sampled = max((most_groups if resources.rest else most) // 2, 1)
        rare = int(random.binomial(sampled, resources.rest / rest))
        sampled_group, sampled_down = modules.sample(sampled - rare, random)
        rare_up, rare_down = deployment.given(resources.sample(rare, random)[1])
        weight = np.append(modules.chance, np.full(sampled, rest / sampled))
        group = np.concatenate([modules.group, sampled_group, len(up) + np.arange(rare)])
        is_down = np.vstack(
            [
                modules.down,
                sampled_down,
                random.random((rare, int(enumerated.sum()))) < rare_down[:, enumerated],
            ]
        )
        up, down = np.vstack([up, rare_up]), np.vstack([down, rare_down])
    hazard = cumulative_hazard(down[:, fatal], up[:, fatal]).sum(axis=1)
    hazard += cumulative_hazard(deployment.resource_down, deployment.resource_up)[fatal_resources].sum()
    up[:, fatal | idle], down[:, fatal | idle] = 1.0, 0.0
    column = {module: index for index, module in enumerate(np.flatnonzero(enumerated).tolist())}
    return OutageStates(
        weight, group, up, down, column, is_down, np.exp(-hazard), -np.expm1(-hazard), sampled, rest
    )


def chernoff_bounds(mean: float, count: int) -> tuple[float, float]:
    """Confidence bounds on the expectation of any variable in [0, 1], from the `mean` of `count` draws.

    These are the Chernoff-Hoeffding bounds in their relative-entropy form, which bisection inverts.
    """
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
