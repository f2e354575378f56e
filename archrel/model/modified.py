"""Modified copies of a model, such as one without outages. They reuse its Markov chain."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from archrel.model.architecture import Architecture
from archrel.model.calls import UNKNOWN, Step, transformed, walk
from archrel.model.laws import Chance
from archrel.model.module import Module

_OUTAGE_KEYS = ("availability", "replicas", "need", "runs_on")


def outage_fields(record: Module | None) -> dict[str, Any]:
    """Return the fields of a record that describe outages. None gives those of a module that is always up."""
    return {key: getattr(record or Module(), key) for key in _OUTAGE_KEYS}


def with_record_fields(model: Architecture, changes: Mapping[int, Mapping[str, Any]]) -> Architecture:
    """Return the model with these fields of its modules' records replaced.

    The chain is reused, so no field may be one that affects the transitions.
    """
    if not changes:
        return model
    records = {m: replace(model.records.get(m, Module()), **keys) for m, keys in changes.items()}
    return replace(model, records={**model.records, **records}, known_chain=model.chain)


def always_up(model: Architecture) -> Architecture:
    """Return the model without its outages. It is the same object if it has none."""
    return with_record_fields(
        model, {m: outage_fields(None) for m, record in model.records.items() if record.can_be_down}
    )


def all_handled(model: Architecture) -> Architecture:
    """Return the model in which every call whose handling is unknown is handled.

    It is the same object if there is no such call.
    """

    def handled(step: Step) -> Step:
        return replace(step, handled=Chance(1.0, 0.0)) if step.handled == UNKNOWN else step

    changes = {
        module: {"calls": transformed(record.calls, handled)}
        for module, record in model.records.items()
        if any(step.handled == UNKNOWN for step in walk(record.calls))
    }
    return with_record_fields(model, changes)
