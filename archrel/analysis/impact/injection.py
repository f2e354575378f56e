"""Computes the reliability of a model under injected faults, with as many as possible in one solve.

A fault in a module is a what-if, which replaces the module's chance of failing without building the model
again. Many what-ifs are solved together, but each set of resources that are down needs a solve of its own.
Limits on computation are multiples of `WORK`, which is about a second's worth.
"""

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

# The limit on the work for the faults of all modules together. Beyond it, only the most visited are tried.
_MOST_WORK = 60 * WORK
_FEWEST_MODULES = 20  # this many modules are tried, however much work that takes
# The limit on the work that the solves for different sets of resources share.
_RESOURCE_WORK = 4 * WORK


class FaultFigures(NamedTuple):
    """The reliability of one run under each of several faults. The last axis of each array is the fault.

    `if_handled` is the reliability if every call whose handling is unknown is handled.
    """

    reliability: Floats
    if_handled: Floats
    unreliability: Floats
    entries: Floats  # the reliability from each entry point, with a row for each
    entries_if_handled: Floats


class Injector:
    """Injects faults into a solver's model.

    `modules` holds the numbers of the modules to inject faults into, and `resources` the names of the
    resources that are in use. `parts` holds the names of both, the modules first.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver, self.model = solver, (model := solver.model)
        self.entries, self.entry_shares, _ = entry_points(model, pooled=True)
        self._notices, reached = solver.notices, call_graph(model).reached
        self.modules = self._modules_to_try(np.unique(model.owner[reached]).tolist())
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
        """The what-if in which the named modules always fail. Names of resources are ignored."""
        modules = (self.model.number(name) for name in names if name not in self.model.resources)
        return {
            slot: law for module in modules for slot, law in failing(self.model, module, ALWAYS_FAILS).items()
        }

    def outages(self, outages: Sequence[Sequence[str]]) -> FaultFigures:
        """The figures under each outage, which is given as the names of the parts that are down together."""
        by_resources: dict[tuple[str, ...], list[int]] = {}
        for index, names in enumerate(outages):
            by_resources.setdefault(tuple(name for name in names if name in self.model.resources), []).append(
                index
            )
        figures = self._empty_figures(len(outages))
        for resources, indices in by_resources.items():
            work = min(_RESOURCE_WORK / len(by_resources), WORK)
            solved = self.solve([self.down(outages[i]) for i in indices], resources, work)
            for array, values in zip(figures, solved, strict=True):
                array[..., indices] = values
        return figures

    def flaky(self, law: PerVisit, down: Sequence[str]) -> FaultFigures:
        """The figures when each of `modules` in turn fails by this law. Whatever `down` names stays down."""
        still_down = self.down(down)
        return self.solve([{**failing(self.model, module, law), **still_down} for module in self.modules])

    def solve(
        self,
        what_ifs: Sequence[WhatIf],
        resources: Sequence[str] = (),
        work: float = WORK,
        *,
        with_handled: bool = True,
    ) -> FaultFigures:
        """The figures under each what-if, with `resources` down in all of them.

        With `with_handled`, each is solved a second time with every call of unknown handling taken as
        handled. Without it, the figures for that case only repeat the others.
        """
        if_handled, count = self.solver.if_handled, len(what_ifs)
        if not count:
            return self._empty_figures(0)
        handled = [{**if_handled, **what_if} for what_if in what_ifs] if with_handled and if_handled else []
        solved = self.solver.reliabilities([*what_ifs, *handled], down=resources, work=work)
        reliability = solved.reliability
        return FaultFigures(
            reliability[:count],
            reliability[-count:],
            solved.unreliability[:count],
            solved.entry_reliability[:, :count],
            solved.entry_reliability[:, -count:],
        )

    def _empty_figures(self, count: int) -> FaultFigures:
        by_entry = np.empty((2, len(self.entries), count))
        return FaultFigures(np.empty(count), np.empty(count), np.empty(count), by_entry[0], by_entry[1])

    def _modules_to_try(self, modules: list[int]) -> list[int]:
        """Return all these modules or, if that would take too much work, the most visited of them."""
        most = max(int(_MOST_WORK / (2 * self.solver.cost)), _FEWEST_MODULES)
        if len(modules) <= most:
            return modules
        visits = self.model.by_owner(usage(self.model).visits)[modules]
        busiest = np.argsort(-visits, kind="stable")
        self._notices.append(
            f"The model is so large that only the {most:,} most visited of its {len(modules):,} modules are tried. "
            f"No other is visited more than {visits[busiest[most]]:.3g} times in a run."
        )
        return sorted(modules[index] for index in busiest[:most].tolist())
