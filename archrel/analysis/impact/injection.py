"""Faults injected into a model, as many as possible in one solve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from archrel.arrays import Floats
from archrel.model.architecture import Architecture
from archrel.model.laws import PerVisit
from archrel.solve.usage import usage
from archrel.solve.what_ifs import ALWAYS_FAILS, WORK, RunSolver, WhatIf

_MOST_WORK = 60 * WORK  # for all modules together; a large chain needs a solve of its own for each
_FEWEST_MODULES = 20
_RESOURCE_WORK = 4 * WORK  # shared by the solves that each need a model of their own


class Figures(NamedTuple):
    """The last axis runs over the faults."""

    reliability: Floats
    if_handled: Floats
    unreliability: Floats
    entries: Floats  # the reliability from each entry point
    entries_if_handled: Floats


class Injector:
    """For a model with END and constant laws. `parts` are its `modules` and then its resources, by name."""

    def __init__(self, model: Architecture) -> None:
        self.model, self.solver = model, RunSolver(model, pooled=True)
        self.doubt = 0.0  # the widest bounds on any figure so far
        self._notices = list(self.solver.expression.notices)
        self.modules = self._affordable(sorted({model.hierarchy.owner(m) for m in self.solver.graph.modules}))
        self.resources = self.solver.deployment.used
        self.parts = [*model.named(self.modules), *self.resources]

    @property
    def notices(self) -> list[str]:
        sampled = (
            "There are too many outage states to solve them all for every fault, so some were sampled. The bounds "
            f"on any one reliability are at most {self.doubt:.2g} apart (99.9% confidence)."
        )
        return [*self._notices, *([sampled] if self.doubt else [])]

    def note(self, notice: str) -> None:
        self._notices.append(notice)

    def down(self, names: Sequence[str]) -> WhatIf:
        """The what-if for the modules among these parts."""
        modules = (self.model.number(name) for name in names if name not in self.model.resources)
        return {
            slot: law for module in modules for slot, law in self.solver.failing(module, ALWAYS_FAILS).items()
        }

    def outages(self, outages: Sequence[Sequence[str]]) -> Figures:
        """Each outage is the names of the parts that are down together."""
        by_resources: dict[tuple[str, ...], list[int]] = {}
        for place, names in enumerate(outages):
            by_resources.setdefault(tuple(name for name in names if name in self.model.resources), []).append(
                place
            )
        found = self._blank(len(outages))
        for resources, places in by_resources.items():
            solver = self.solver.without(resources, min(_RESOURCE_WORK / len(by_resources), WORK))
            for whole, part in zip(
                found, self.solve([self.down(outages[p]) for p in places], solver), strict=True
            ):
                whole[..., places] = part
        return found

    def flaky(self, law: PerVisit, down: Sequence[str]) -> Figures:
        """Each module failing by this law, except in the parts of it that are `down`."""
        staying = self.down(down)
        return self.solve([{**self.solver.failing(module, law), **staying} for module in self.modules])

    def solve(
        self, what_ifs: Sequence[WhatIf], solver: RunSolver | None = None, *, both: bool = True
    ) -> Figures:
        """With `both`, each is solved again with unknown handling taken as handled."""
        solver, count = solver or self.solver, len(what_ifs)
        if not count:
            return self._blank(0)
        hopeful = (
            [{**solver.if_handled, **what_if} for what_if in what_ifs] if both and solver.if_handled else []
        )
        found = solver.solve([*what_ifs, *hopeful])
        if found.bounds is not None:
            self.doubt = max(self.doubt, float(np.ptp(found.bounds, axis=0).max()))
        reliability = found.reliability
        return Figures(
            reliability[:count],
            reliability[-count:],
            found.unreliability[:count],
            found.entry_reliability[:, :count],
            found.entry_reliability[:, -count:],
        )

    def _blank(self, count: int) -> Figures:
        by_entry = np.empty((2, len(self.solver.entries), count))
        return Figures(np.empty(count), np.empty(count), np.empty(count), by_entry[0], by_entry[1])

    def _affordable(self, modules: list[int]) -> list[int]:
        most = max(int(_MOST_WORK / (2 * self.solver.base.cost)), _FEWEST_MODULES)
        if len(modules) <= most:
            return modules
        visits = self.model.by_owner(usage(self.model).visits)[modules]
        busiest = np.argsort(-visits, kind="stable")
        self._notices.append(
            f"The model is so large that only the {most:,} most visited of its {len(modules):,} modules are tried. "
            f"No other is visited more than {visits[busiest[most]]:.3g} times in a run."
        )
        return sorted(modules[place] for place in busiest[:most].tolist())
