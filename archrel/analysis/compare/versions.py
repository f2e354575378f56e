"""Matches the parts of two versions of an architecture by name, and builds the models between them.

The models in between let the effect of a change in the failure laws be told apart from that of a change in
the control flow and the calls.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from archrel.arrays import Bools, Floats, Ints
from archrel.model.architecture import Architecture
from archrel.model.flow import START_CODE, History
from archrel.model.laws import PerVisit
from archrel.model.modified import outage_fields, with_record_fields
from archrel.units import convert

_PERFECT = PerVisit.failing(0.0)


@dataclass(frozen=True, eq=False)
class Versions:
    """Two matched versions, and the four `stages` that lead from the old one to the new.

    1. The old version.
    2. The pruned model: the old version, in which the parts that were removed never fail.
    3. The restructured model: the new control flow and calls, with the laws and outages of the pruned model.
    4. The new version.

    The parts are the `modules`, without their operations, followed by the `interfaces`. Each list has the
    names of the new version first, and then those that were removed.
    """

    stages: tuple[Architecture, Architecture, Architecture, Architecture]
    modules: Sequence[str]
    interfaces: Sequence[str]
    status: NDArray[Any]  # "kept", "added" or "removed", for each part
    # For each module, operation and interface of a version, the index of the part that it belongs to.
    old_parts: Ints
    new_parts: Ints
    # The new version's unit of time, measured in the old version's. The first three stages use the old unit.
    new_unit: float
    notices: tuple[str, ...]

    def old_by_part(self, values: Floats) -> Floats:
        """Sum by part the values for the old version's modules, operations and interfaces."""
        return np.bincount(self.old_parts, values, len(self.status)).astype(float)

    def new_by_part(self, values: Floats) -> Floats:
        """Sum by part the values for the new version's modules, operations and interfaces."""
        return np.bincount(self.new_parts, values, len(self.status)).astype(float)


def match_versions(old: Architecture, new: Architecture, *, keep_times: bool) -> Versions:
    """Match the parts of the two versions, and build the stages between them.

    With `keep_times`, the restructured model keeps the old times of visits, so that a changed time counts as
    a change of the module's law. Otherwise it counts as a change of usage.
    """
    modules, old_owners = _union_of_names(list(old.owners), list(new.owners))
    labels = [[model.label(pair) for pair in model.interfaces] for model in (old, new)]
    interfaces, old_interfaces = _union_of_names(*labels)
    old_parts = np.append(old_owners[old.owner], len(modules) + old_interfaces)
    new_parts = np.append(new.owner, len(modules) + np.arange(len(new.interfaces)))
    status = np.full(len(modules) + len(interfaces), "removed", dtype=object)
    status[new_parts] = "added"
    status[np.intersect1d(old_parts, new_parts)] = "kept"

    units_known = old.time_unit is not None and new.time_unit is not None
    unit = convert(1.0, str(new.time_unit), str(old.time_unit)) if units_known else 1.0
    notices = []
    if not keep_times and not units_known and old.time_unit != new.time_unit:
        notices.append("Only one version names its unit of time. The other is taken to use the same.")

    # The new number of each old module. Those that were removed are numbered after all the new ones.
    new_number = (
        _union_of_names(list(old.modules), list(new.modules))[1] if old.records or new.records else old_owners
    )
    old_number = np.full(len(new.modules) + len(old.modules), -1)
    old_number[new_number] = np.arange(len(new_number))
    old_number = old_number[: len(new.modules)]  # the old number of each new module, or -1
    for module in new.hierarchy.parents:  # an added operation starts from the law of its module
        old_number[module] = next(
            (old_number[m] for m in new.hierarchy.lineage(module) if old_number[m] >= 0), -1
        )
    old_laws = dict(zip(labels[0], old.interfaces.values(), strict=True))
    restructured = replace(
        new,
        laws=old.laws.renumbered(old_number),
        interfaces={
            pair: old_laws.get(name, _PERFECT) for pair, name in zip(new.interfaces, labels[1], strict=True)
        },
        resources={**new.resources, **old.resources},
        time=new.time * unit,
        times={history: time * unit for history, time in new.times.items()},
    )
    if keep_times:
        restructured, new = _with_old_times(old, restructured, new, new_number, old_number)
    restructured = with_record_fields(
        restructured, _old_outages_and_retries(old, new, new_number, old_number)
    )
    pruned = _pruned(
        old, new_number >= len(new.modules), (status[old_parts] == "removed")[len(old.modules) :]
    )
    return Versions(
        (old, pruned, restructured, new),
        modules,
        interfaces,
        status,
        old_parts,
        new_parts,
        unit,
        tuple(notices),
    )


def _pruned(old: Architecture, removed: Bools, removed_interfaces: Bools) -> Architecture:
    """The old version, in which the modules and interfaces that were removed never fail.

    An operation or `when` entry that was removed from a module that remains takes that module's law.
    """
    if not (removed.any() or removed_interfaces.any()):
        return old
    laws, keys = {}, {}
    for module in np.flatnonzero(removed).tolist():
        remaining = next((m for m in old.hierarchy.lineage(module) if not removed[m]), None)
        laws[module] = _PERFECT if remaining is None else old.laws[remaining] or _PERFECT
        if module in old.records:
            keys[module] = {"failure_on_retry": None, **outage_fields(None)}
    old_interfaces = zip(old.interfaces.items(), removed_interfaces, strict=True)
    interfaces = {pair: _PERFECT if is_removed else law for (pair, law), is_removed in old_interfaces}
    return with_record_fields(old.with_arrays(old.laws.replace(laws), interfaces), keys)


def _old_outages_and_retries(
    old: Architecture, new: Architecture, new_number: Ints, old_number: Ints
) -> dict[int, dict[str, Any]]:
    """The old values of the fields for outages and of `failure_on_retry`, by each module's new number."""
    recorded = {*new.records, *(int(new_number[m]) for m in old.records if new_number[m] < len(new.modules))}
    return {
        module: {
            "failure_on_retry": old.hierarchy.inherited(int(old_number[module]), "failure_on_retry"),
            **outage_fields(
                None if module in new.hierarchy.parents else old.records.get(int(old_number[module]))
            ),
        }
        for module in sorted(recorded)
    }


def _union_of_names(old: list[str], new: list[str]) -> tuple[list[str], Ints]:
    """Return the new names followed by those only in `old`, and the index of each old name in that list."""
    if old == new:
        return new, np.arange(len(old))
    index_of = {name: index for index, name in enumerate(dict.fromkeys([*new, *old]))}
    return list(index_of), np.array([index_of[name] for name in old], dtype=int)


def _with_old_times(
    old: Architecture, restructured: Architecture, new: Architecture, new_number: Ints, old_number: Ints
) -> tuple[Architecture, Architecture]:
    """Return `restructured` with the old times of visits wherever the old version has them, and `new`.

    A time can be stated for a history of visits, which affects the states of the chain. Both models are given
    times for the same histories, so that their chains have the same states.
    """
    size = len(new.modules)
    renamed = {
        tuple(m if m == START_CODE else int(new_number[m]) for m in history): time
        for history, time in old.times.items()
    }
    old_times = {history: time for history, time in renamed.items() if max(history) < size}
    old_time = np.append(old.time, math.nan)[old_number]
    histories = list(dict.fromkeys([*new.times, *old_times]))
    times = {key: _time_of(key, old_times, old_time) for key in histories}
    new_time = np.nan_to_num(restructured.time)
    restructured = replace(
        restructured,
        time=np.where(np.isnan(old_time), new_time, old_time),
        times={
            key: _time_of(key, restructured.times, new_time) if math.isnan(t) else t
            for key, t in times.items()
        },
    )
    if len(histories) > len(new.times):
        new = replace(new, times={key: _time_of(key, new.times, new.time) for key in histories})
    return restructured, new


def _time_of(history: History, times: Mapping[History, float], time: Floats) -> float:
    """The time of a history's last visit: that of its longest suffix in `times`, or else the module's."""
    suffixes = (history[first:] for first in range(len(history)))
    return next((times[suffix] for suffix in suffixes if suffix in times), float(time[history[-1]]))
