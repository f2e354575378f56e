"""Two versions of an architecture, matched by name, and the models that lie between them."""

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
from archrel.model.variants import outage_keys, with_keys
from archrel.units import convert

_PERFECT = PerVisit.failing(0.0)


@dataclass(frozen=True, eq=False)
class Versions:
    """The parts are the modules proper and then the interfaces: the new version's first, then those removed."""

    # The old version; it, with the removed parts perfect; the new flow and calls with those laws and
    # outages; the new version.
    steps: tuple[Architecture, Architecture, Architecture, Architecture]
    modules: Sequence[str]
    interfaces: Sequence[str]
    status: NDArray[Any]
    old_parts: Ints  # the part of each of the old version's modules, operations and interfaces
    new_parts: Ints
    new_unit: float  # in the old version's unit of time, which the first three steps use
    notices: tuple[str, ...]

    def of_old(self, values: Floats) -> Floats:
        return np.bincount(self.old_parts, values, len(self.status)).astype(float)

    def of_new(self, values: Floats) -> Floats:
        return np.bincount(self.new_parts, values, len(self.status)).astype(float)


def bridge(old: Architecture, new: Architecture, *, keep_times: bool) -> Versions:
    """With `keep_times`, the time of a visit counts as part of a module's law, and else as usage."""
    modules, old_owners = _united(list(old.owners), list(new.owners))
    labels = [[model.label(pair) for pair in model.interfaces] for model in (old, new)]
    interfaces, old_interfaces = _united(*labels)
    old_parts = np.append(old_owners[old.owner], len(modules) + old_interfaces)
    new_parts = np.append(new.owner, len(modules) + np.arange(len(new.interfaces)))
    status = np.full(len(modules) + len(interfaces), "removed", dtype=object)
    status[new_parts] = "added"
    status[np.intersect1d(old_parts, new_parts)] = "kept"

    known = old.time_unit is not None and new.time_unit is not None
    unit = convert(1.0, str(new.time_unit), str(old.time_unit)) if known else 1.0
    notices = []
    if not keep_times and not known and old.time_unit != new.time_unit:
        notices.append("Only one version names its unit of time. The other is taken to use the same.")

    after = _united(list(old.modules), list(new.modules))[1] if old.records or new.records else old_owners
    before = np.full(len(new.modules) + len(old.modules), -1)
    before[after] = np.arange(len(after))
    before = before[: len(new.modules)]  # the old number of each new module, or -1
    for module in new.hierarchy.parents:  # an added operation starts from the law of its module
        before[module] = next((before[m] for m in new.hierarchy.lineage(module) if before[m] >= 0), -1)
    old_laws = dict(zip(labels[0], old.interfaces.values(), strict=True))
    carried = replace(
        new,
        laws=old.laws.renumbered(before),
        interfaces={
            pair: old_laws.get(name, _PERFECT) for pair, name in zip(new.interfaces, labels[1], strict=True)
        },
        resources={**new.resources, **old.resources},
        time=new.time * unit,
        times={history: time * unit for history, time in new.times.items()},
    )
    if keep_times:
        carried, new = _with_old_times(old, carried, new, after, before)
    carried = with_keys(carried, _old_keys(old, new, after, before))
    pruned = _pruned(old, after >= len(new.modules), (status[old_parts] == "removed")[len(old.modules) :])
    return Versions(
        (old, pruned, carried, new), modules, interfaces, status, old_parts, new_parts, unit, tuple(notices)
    )


def _pruned(old: Architecture, gone: Bools, unlinked: Bools) -> Architecture:
    """The old version, in which the modules and interfaces that are gone never fail.

    An operation or `when` entry that is gone from a module that stays takes that module's law.
    """
    if not (gone.any() or unlinked.any()):
        return old
    laws, keys = {}, {}
    for module in np.flatnonzero(gone).tolist():
        stays = next((m for m in old.hierarchy.lineage(module) if not gone[m]), None)
        laws[module] = _PERFECT if stays is None else old.laws[stays] or _PERFECT
        if module in old.records:
            keys[module] = {"failure_on_retry": None, **outage_keys(None)}
    lost = zip(old.interfaces.items(), unlinked, strict=True)
    interfaces = {pair: _PERFECT if is_gone else law for (pair, law), is_gone in lost}
    return with_keys(old.with_arrays(old.laws.replace(laws), interfaces), keys)


def _old_keys(old: Architecture, new: Architecture, after: Ints, before: Ints) -> dict[int, dict[str, Any]]:
    """By new number, the outages and the law for retries that each module had."""
    recorded = {*new.records, *(int(after[m]) for m in old.records if after[m] < len(new.modules))}
    return {
        module: {
            "failure_on_retry": old.hierarchy.inherited(int(before[module]), "failure_on_retry"),
            **outage_keys(None if module in new.hierarchy.parents else old.records.get(int(before[module]))),
        }
        for module in sorted(recorded)
    }


def _united(old: list[str], new: list[str]) -> tuple[list[str], Ints]:
    """The new names and then the others, and the place of each old name among them."""
    if old == new:
        return new, np.arange(len(old))
    places = {name: place for place, name in enumerate(dict.fromkeys([*new, *old]))}
    return list(places), np.array([places[name] for name in old], dtype=int)


def _with_old_times(
    old: Architecture, carried: Architecture, new: Architecture, after: Ints, before: Ints
) -> tuple[Architecture, Architecture]:
    """`carried` with the old times where there are any, and `new` with the same keys, and so the same chain."""
    size = len(new.modules)
    renamed = {
        tuple(m if m == START_CODE else int(after[m]) for m in history): time
        for history, time in old.times.items()
    }
    old_times = {history: time for history, time in renamed.items() if max(history) < size}
    old_time = np.append(old.time, math.nan)[before]
    keys = list(dict.fromkeys([*new.times, *old_times]))
    times = {key: _time_of(key, old_times, old_time) for key in keys}
    fallback = np.nan_to_num(carried.time)
    carried = replace(
        carried,
        time=np.where(np.isnan(old_time), fallback, old_time),
        times={
            key: _time_of(key, carried.times, fallback) if math.isnan(t) else t for key, t in times.items()
        },
    )
    if len(keys) > len(new.times):
        new = replace(new, times={key: _time_of(key, new.times, new.time) for key in keys})
    return carried, new


def _time_of(history: History, times: Mapping[History, float], time: Floats) -> float:
    suffixes = (history[first:] for first in range(len(history)))
    return next((times[suffix] for suffix in suffixes if suffix in times), float(time[history[-1]]))
