"""What the graph exports share: which nodes an architecture has, and what each holds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from archrel.model.architecture import Architecture
from archrel.model.call_sites import callees
from archrel.model.laws import PerVisit
from archrel.modelfile.explicit import explicit_document
from archrel.modelfile.modules import LAW_KEYS

_IN_THE_STATES = (*LAW_KEYS, "time", "operations", "when", "sets", "uses")


class Place(NamedTuple):
    """A node: a state of the chain, or a module or operation that is called or idle."""

    label: str
    named: int  # the module, as the flow or a call names it
    law: int  # whose law holds: that module, or one of its `when` entries
    time: float
    values: Mapping[str, str]  # of the variables, on entry


def places(model: Architecture) -> list[Place]:
    """The states in their order, then the modules that need a node under their bare name and have none."""
    chain, hierarchy, found = model.chain, model.hierarchy, []
    states = zip(chain.visited.tolist(), chain.module.tolist(), chain.time.tolist(), strict=True)
    for state, figures in enumerate(states):
        numbers = () if chain.values is None else chain.values[state].tolist()
        values = {v: model.variables[v].classes[n] for v, n in zip(chain.variables, numbers, strict=True)}
        found.append(Place(model.state_label(state), *figures, values))
    cases = {module for module, record in model.records.items() if record.condition is not None}
    wanted = set(range(len(model.modules))) - set(chain.visited.tolist()) - cases
    wanted |= {model.number(name) for caller in model.records for name in callees(hierarchy.tree(caller))}
    wanted |= {parent for module, parent in hierarchy.parents.items() if module not in cases}
    labels = {place.label for place in found}
    return found + [
        Place(model.modules[m], m, m, float(model.time[m]), {})
        for m in sorted(wanted)
        if model.modules[m] not in labels
    ]


def crossed_interfaces(model: Architecture) -> list[PerVisit | None]:
    """The law of the interface on each stored move of the chain."""
    chain, laws = model.chain, [*model.interfaces.values(), None]
    return (
        [None] * chain.moves.nnz if chain.interface is None else [laws[i] for i in chain.interface.tolist()]
    )


def definitions(model: Architecture) -> dict[str, dict[str, Any]]:
    """For each module and operation, its keys in a file that the states of the chain do not hold."""
    found = {}
    for name, entry in explicit_document(model)["modules"].items() if model.records else ():
        found[name] = entry
        found |= {
            f"{name}:{key}": keys | {"operation_of": name}
            for key, keys in entry.get("operations", {}).items()
        }
    return {name: {k: v for k, v in keys.items() if k not in _IN_THE_STATES} for name, keys in found.items()}
