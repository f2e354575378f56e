"""The single points of failure that a new version brings in, by the test that `impact` applies."""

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

MOST_STATES = 20_000  # of the chain; faults are laid out state by state in Python
_FEWEST_MODULES = 50
_MOST_WORK = 4 * WORK


@dataclass(frozen=True)
class NewSinglePoints:
    overall: tuple[str, ...] = ()
    by_entry: dict[str, tuple[str, ...]] = field(default_factory=dict)
    notices: tuple[str, ...] = ()


def new_single_points(old: Architecture, new: Architecture) -> NewSinglePoints:
    """For models with END and constant laws. At a new entry point, only the new parts behind it are named."""
    if not (old.chain.size and new.chain.size):  # a run without a visit depends on nothing
        return NewSinglePoints()
    if max(old.chain.size, new.chain.size) > MOST_STATES:
        notice = f"With more than {MOST_STATES:,} states, new single points of failure are not looked for."
        return NewSinglePoints(notices=() if _same_plain_flow(old, new) else (notice,))
    faults, known = Injector(Solver(new)), {*old.owners, *old.resources}
    suspects, notices = _suspects(faults, known)
    found = _stopping(faults, suspects)
    if not (named := {part for parts in found.values() for part in parts}):
        return NewSinglePoints(notices=notices)
    earlier = Injector(Solver(old))
    before = _stopping(earlier, sorted(named & known), always=True)
    brought = {}
    for entry, parts in found.items():
        own = set() if entry is None else {new.modules[new.owner[new.number(entry)]]}
        spared = set(before[entry]) if entry in before else known | own
        if fresh := tuple(part for part in parts if part not in spared):
            brought[entry] = fresh
    overall = brought.pop(None, ())
    return NewSinglePoints(overall, {str(entry): parts for entry, parts in brought.items()}, notices)


def _stopping(faults: Injector, parts: Sequence[str], *, always: bool = False) -> dict[str | None, list[str]]:
    """Of these parts, those whose outage stops the runs from each entry point, and under None all runs.

    Where every run fails already, none does, or with `always` all do: nothing can then be new.
    """
    figures = faults.outages([(), *((part,) for part in parts)])
    entries = faults.model.named(faults.entries.tolist())
    rows: dict[str | None, Floats] = {
        None: figures.reliability,
        **dict(zip(entries, figures.entries, strict=True)),
    }
    return {
        entry: [parts[place] for place in np.flatnonzero(row[1:] <= SINGLE_POINT * row[0]).tolist()]
        if row[0] > 0 or always
        else []
        for entry, row in rows.items()
    }


def _suspects(faults: Injector, known: set[str]) -> tuple[list[str], tuple[str, ...]]:
    """The parts worth testing: in a very large model, the new modules and the most visited."""
    model, solver = faults.model, faults.solver
    modules = np.unique(model.owner[call_graph(model).reached])
    modules = modules[solver.may_stop_runs(SINGLE_POINT)[modules]]
    each = solver.cost * solver.least_outage_states
    most, notices = max(int(_MOST_WORK / each), _FEWEST_MODULES), tuple[str, ...]()
    if len(modules) > most:
        notices = (
            f"The model is so large that only {most:,} modules, the new and the most visited, were tested as "
            "single points of failure. 'archrel impact' tests more.",
        )
        is_known = np.array([name in known for name in model.named(modules.tolist())])
        modules = np.sort(
            modules[np.lexsort((-model.by_owner(usage(model).visits)[modules], is_known))[:most]]
        )
    return [*model.named(modules.tolist()), *faults.resources], notices


def _same_plain_flow(old: Architecture, new: Architecture) -> bool:
    if not (old.is_plain_chain and new.is_plain_chain):
        return False
    patterns = (
        (m.chain.module, m.chain.moves.indptr, m.chain.moves.indices, m.chain.end > 0) for m in (old, new)
    )
    return all(map(np.array_equal, *patterns))
