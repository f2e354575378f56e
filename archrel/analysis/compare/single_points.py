"""Finds the single points of failure that a new version of a model has and the old one did not.

As in `impact`, a module or resource is a single point of failure if its outage leaves at most the share
`SINGLE_POINT` of the reliability.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from archrel.analysis.impact.impact import SINGLE_POINT
from archrel.analysis.impact.injection import Injector
from archrel.arrays import Floats
from archrel.model.architecture import Architecture
from archrel.solve.calls.graph import call_graph
from archrel.solve.solver import Solver
from archrel.solve.usage import usage
from archrel.solve.what_ifs import WORK

# The limit on the states of a chain that is searched, because faults are set up state by state in Python.
MOST_STATES = 20_000
_FEWEST_MODULES = 50  # this many modules are tested, however much work that takes
_MOST_WORK = 4 * WORK  # the limit on the work for testing more modules than that


@dataclass(frozen=True)
class NewSinglePoints:
    """The names of the new single points of failure, for all runs together and by entry point."""

    overall: tuple[str, ...] = ()
    by_entry: dict[str, tuple[str, ...]] = field(default_factory=dict)
    notices: tuple[str, ...] = ()


def new_single_points(old: Architecture, new: Architecture) -> NewSinglePoints:
    """Compare two models that have END and constant laws.

    An entry point that the old version lacks has nothing to be compared with. Only parts that are themselves
    new are named for it, and its own module is not.
    """
    if not (old.chain.size and new.chain.size):  # a run without a visit depends on nothing
        return NewSinglePoints()
    if max(old.chain.size, new.chain.size) > MOST_STATES:
        notice = f"With more than {MOST_STATES:,} states, new single points of failure are not looked for."
        return NewSinglePoints(notices=() if _same_plain_flow(old, new) else (notice,))
    injector, old_parts = Injector(Solver(new)), {*old.owners, *old.resources}
    tested, notices = _parts_to_test(injector, old_parts)
    in_new = _single_points(injector, tested)
    if not (all_in_new := {part for parts in in_new.values() for part in parts}):
        return NewSinglePoints(notices=notices)
    old_injector = Injector(Solver(old))
    in_old = _single_points(old_injector, sorted(all_in_new & old_parts), all_if_failing=True)
    introduced = {}
    for entry, parts in in_new.items():
        entry_module = set() if entry is None else {new.modules[new.owner[new.number(entry)]]}
        not_new = set(in_old[entry]) if entry in in_old else old_parts | entry_module
        if new_parts := tuple(part for part in parts if part not in not_new):
            introduced[entry] = new_parts
    overall = introduced.pop(None, ())
    return NewSinglePoints(overall, {str(entry): parts for entry, parts in introduced.items()}, notices)


def _single_points(
    injector: Injector, parts: Sequence[str], *, all_if_failing: bool = False
) -> dict[str | None, list[str]]:
    """Return those of `parts` whose outage stops the runs from each entry point. The key None is all runs.

    Where every run fails even without an outage, no part is returned, or with `all_if_failing` every part.
    The first suits the new version and the second the old, so that no part then counts as new.
    """
    figures = injector.outages([(), *((part,) for part in parts)])
    entries = injector.model.named(injector.entries.tolist())
    rows: dict[str | None, Floats] = {
        None: figures.reliability,
        **dict(zip(entries, figures.entries, strict=True)),
    }
    return {
        entry: [parts[index] for index in np.flatnonzero(row[1:] <= SINGLE_POINT * row[0]).tolist()]
        if row[0] > 0 or all_if_failing
        else []
        for entry, row in rows.items()
    }


def _parts_to_test(injector: Injector, old_parts: set[str]) -> tuple[list[str], tuple[str, ...]]:
    """Return the parts that could be single points of failure, and a notice if some are left out.

    If there are too many modules to test, new modules are preferred, and then the most visited.
    """
    model, solver = injector.model, injector.solver
    modules = np.unique(model.owner[call_graph(model).reached])
    modules = modules[solver.may_stop_runs(SINGLE_POINT)[modules]]
    work_per_module = solver.cost * solver.least_outage_states
    most, notices = max(int(_MOST_WORK / work_per_module), _FEWEST_MODULES), tuple[str, ...]()
    if len(modules) > most:
        notices = (
            f"The model is so large that only {most:,} modules, the new and the most visited, were tested as "
            "single points of failure. 'archrel impact' tests more.",
        )
        is_old = np.array([name in old_parts for name in model.named(modules.tolist())])
        modules = np.sort(modules[np.lexsort((-model.by_owner(usage(model).visits)[modules], is_old))[:most]])
    return [*model.named(modules.tolist()), *injector.resources], notices


def _same_plain_flow(old: Architecture, new: Architecture) -> bool:
    """Whether neither model has calls or outages, and both have the same states and possible transitions."""
    if not (old.is_plain_chain and new.is_plain_chain):
        return False
    patterns = (
        (m.chain.module, m.chain.moves.indptr, m.chain.moves.indices, m.chain.end > 0) for m in (old, new)
    )
    return all(map(np.array_equal, *patterns))
