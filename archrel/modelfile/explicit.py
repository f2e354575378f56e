"""Convert an architecture to the data of a self-contained model file."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from archrel.expressions import complement
from archrel.files.reader import FORMAT_VERSION
from archrel.model.architecture import Architecture
from archrel.model.calls import Step
from archrel.model.draft import Draft
from archrel.model.flow import ARROW, END, ROW_TOLERANCE
from archrel.model.laws import Chance, PerVisit
from archrel.modelfile.laws import law_fields, per_visit_field


def explicit_document(model: Architecture) -> dict[str, Any]:
    """The model as plain numbers, with no parameter and no reference to another file."""
    draft, join = Draft.of(model), f" {ARROW} ".join
    modules = _modules(draft)
    counted = draft.counted or not all(_sums_to_one(row) for row in (draft.start, *draft.rows.values()))
    rows = {
        join(history): _row(row)
        for history, row in draft.rows.items()
        if draft.modules[history[-1]].condition is None
    }
    # If each run is one call to a start module, the file needs no transitions. The reader then takes weights
    # under `start` as counts if they sum to 2 or more.
    one_call = (
        any(module.calls or (module.parent and not module.condition) for module in draft.modules.values())
        and draft.rows == {(name,): {END: 1.0} for name in draft.start if name != END}
        and counted == (sum(draft.start.values()) >= 2)
    )
    document = {
        "archrel": FORMAT_VERSION,
        "name": model.name,
        "time_unit": model.time_unit,
        "variables": _plain(draft.variables) or None,
        "resources": {name: {"availability": _plain(chance)} for name, chance in draft.resources.items()}
        or None,
        "modules": modules,
        "start": _row(draft.start),
        "transition_counts" if counted else "transitions": None if one_call else rows,
        "times": {join(history): time for history, time in draft.times.items()} or None,
        "interfaces": {join(pair): per_visit_field(law) for pair, law in draft.interfaces.items()} or None,
        "on_end": None if model.on_end == "restart" else model.on_end,
    }
    return {key: value for key, value in document.items() if value is not None}


def _modules(draft: Draft) -> dict[str, Any]:
    """Each module's keys, with its operations and `when` entries nested in it."""
    entries = {name: _fields(module) for name, module in draft.modules.items()}
    for name, module in draft.modules.items():
        if module.parent is not None and module.condition is not None:
            following = {"next": _row(draft.rows[name,])} if (name,) in draft.rows else {}
            entries[module.parent].setdefault("when", []).append(entries[name] | following)
        elif module.parent is not None:
            *_, owner = draft.lineage(name)
            entries[owner].setdefault("operations", {})[name.removeprefix(f"{owner}:")] = entries[name]
    return {name: entries[name] for name, module in draft.modules.items() if module.parent is None}


def _fields(record: Any) -> dict[str, Any]:
    """Return the fields of a dataclass that differ from their defaults, under their keys in a model file."""
    keys: dict[str, Any] = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if value == field.default or field.name in ("parent", "where"):
            continue
        if field.name == "law":
            keys |= law_fields(value)
        elif field.name == "handled" and value == Chance(1.0, 0.0):
            keys["optional"] = True
        else:
            keys["if" if field.name == "condition" else field.name] = _plain(value)
    return keys


def _plain(value: Any) -> Any:
    if isinstance(value, Chance):
        # A value near 1 is written as `1 - x` if its complement would otherwise lose digits.
        exact = float(complement(Decimal(str(value.value)))) == value.complement
        return value.value if exact or value.value < 0.999 else f"1 - {value.complement!r}"
    if isinstance(value, PerVisit):
        return per_visit_field(value)
    if isinstance(value, Step):
        keys = _fields(value)
        if value.call is None and not value.members:
            keys["calls"] = []
        return value.call if keys.keys() == {"call"} else keys
    if dataclasses.is_dataclass(value):
        return _fields(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _row(weights: dict[str, float]) -> Any:
    """A row whose only target has weight 1 is written as that name alone."""
    return next(iter(weights)) if list(weights.values()) == [1] else weights


def _sums_to_one(row: dict[str, float]) -> bool:
    return abs(sum(row.values()) - 1) <= ROW_TOLERANCE
