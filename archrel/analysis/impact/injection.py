"""Faults injected into a model, as many as possible in one solve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from archrel.arrays import Floats
from archrel.model.laws import PerVisit
from archrel.solve.calls.graph import call_graph
from archrel.solve.outages.deployment import Deployment
from archrel.solve.solver import Solver
from archrel.solve.usage import entry_points, usage
from archrel.solve.what_ifs import ALWAYS_FAILS, WORK, WhatIf, failing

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
    """Injects faults into a solver's model. `parts` names the `modules` that are tried, and then the resources."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.model = solver, (model := solver.model)
        self.entries, self.entry_shares, _ = entry_points(model, pooled=True)
        self._notices, reached = solver.notices, call_graph(model).reached
        self.modules = self._affordable(np.unique(model.owner[reached]).tolist())
        self.resources = Deployment(model, reached).used
        self.parts = [*model.named(self.modules), *self.resources]

    @property
    def notices(self) -> list[str]:
        sampled = (
            "There are too many outage states to solve them all for every fault, so some were sampled. The bounds "
            f"on any one reliability are at most {self.solver.widest_bounds:.2g} apart (99.9% confidence)."
        )
        return [*self._notices, *([sampled] if self.solver.widest_bounds else [])]

    def note(self, notice: str) -> None:
        self._notices.append(notice)

    def down(self, names: Sequence[str]) -> WhatIf:
        """The what-if for the modules among these parts."""
        modules = (self.model.number(name) for name in names if name not in self.model.resources)
        return {
            slot: law for module in modules for slot, law in failing(self.model, module, ALWAYS_FAILS).items()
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
            work = min(_RESOURCE_WORK / len(by_resources), WORK)
            solved = self.solve([self.down(outages[p]) for p in places], resources, work)
            for whole, part in zip(found, solved, strict=True):
                whole[..., places] = part
        return found

    def flaky(self, law: PerVisit, down: Sequence[str]) -> Figures:
        """Each module failing by this law, except in the parts of it that are `down`."""
        staying = self.down(down)
        return self.solve([{**failing(self.model, module, law), **staying} for module in self.modules])

    def solve(
        self,
        what_ifs: Sequence[WhatIf],
        resources: Sequence[str] = (),
        work: float = WORK,
        *,
        both: bool = True,
    ) -> Figures:
        """The `resources` are down throughout. With `both`, each is solved again with unknown handling as handled."""
        if_handled, count = self.solver.if_handled, len(what_ifs)
        if not count:
            return self._blank(0)
        handled = [{**if_handled, **what_if} for what_if in what_ifs] if both and if_handled else []
        found = self.solver.reliabilities([*what_ifs, *handled], down=resources, work=work)
        reliability = found.reliability
        return Figures(
            reliability[:count],
            reliability[-count:],
            found.unreliability[:count],
            found.entry_reliability[:, :count],
            found.entry_reliability[:, -count:],
        )

    def _blank(self, count: int) -> Figures:
        by_entry = np.empty((2, len(self.entries), count))
        return Figures(np.empty(count), np.empty(count), np.empty(count), by_entry[0], by_entry[1])

    def _affordable(self, modules: list[int]) -> list[int]:
        most = max(int(_MOST_WORK / (2 * self.solver.cost)), _FEWEST_MODULES)
        if len(modules) <= most:
            return modules
        visits = self.model.by_owner(usage(self.model).visits)[modules]
        busiest = np.argsort(-visits, kind="stable")
        self._notices.append(
            f"The model is so large that only the {most:,} most visited of its {len(modules):,} modules are tried. "
            f"No other is visited more than {visits[busiest[most]]:.3g} times in a run."
        )
        return sorted(modules[place] for place in busiest[:most].tolist())
