"""The nodes of an architecture's graph and their attributes, for NetworkX and the other graph exports."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from archrel.model.architecture import Architecture
from archrel.model.call_sites import callees
from archrel.model.laws import PerVisit
from archrel.modelfile.explicit import explicit_document
from archrel.modelfile.modules import LAW_KEYS

# The keys of a module that the chain and the nodes already express, so that `definitions` omits them.
_KEYS_IN_GRAPH = (*LAW_KEYS, "time", "operations", "when", "sets", "uses")


class GraphNode(NamedTuple):
    """A node of the graph: a state of the Markov chain, or a module or operation outside the chain."""

    label: str
    module: int  # the module or operation that a transition or a call names
    law_module: int  # the one whose failure law applies: `module`, or one of its `when` entries
    time: float
    values: Mapping[str, str]  # the class of each variable on entering the state


def graph_nodes(model: Architecture) -> list[GraphNode]:
    """Return a node for each state of the chain, in order, and then nodes for modules and operations.

    A module or operation gets such a node if the chain never visits it, if it is called, or if it has
    operations or variants, unless a state already has its plain name as a label.
    """
    chain, hierarchy, nodes = model.chain, model.hierarchy, []
    states = zip(chain.visited.tolist(), chain.module.tolist(), chain.time.tolist(), strict=True)
    for state, fields in enumerate(states):
        numbers = () if chain.values is None else chain.values[state].tolist()
        values = {v: model.variables[v].classes[n] for v, n in zip(chain.variables, numbers, strict=True)}
        nodes.append(GraphNode(model.state_label(state), *fields, values))
    when_entries = {module for module, record in model.records.items() if record.condition is not None}
    wanted = set(range(len(model.modules))) - set(chain.visited.tolist()) - when_entries
    wanted |= {model.number(name) for caller in model.records for name in callees(hierarchy.tree(caller))}
    wanted |= {parent for module, parent in hierarchy.parents.items() if module not in when_entries}
    labels = {node.label for node in nodes}
    return nodes + [
        GraphNode(model.modules[m], m, m, float(model.time[m]), {})
        for m in sorted(wanted)
        if model.modules[m] not in labels
    ]


def crossed_interfaces(model: Architecture) -> list[PerVisit | None]:
    """Return the failure law of the interface that each stored move of the chain crosses, or None."""
    chain, laws = model.chain, [*model.interfaces.values(), None]
    return (
        [None] * chain.moves.nnz if chain.interface is None else [laws[i] for i in chain.interface.tolist()]
    )


def definitions(model: Architecture) -> dict[str, dict[str, Any]]:
    """Return the keys that a model file has for each module and operation, except `_KEYS_IN_GRAPH`."""
    entries = {}
    for name, entry in explicit_document(model)["modules"].items() if model.records else ():
        entries[name] = entry
        entries |= {
            f"{name}:{key}": keys | {"operation_of": name}
            for key, keys in entry.get("operations", {}).items()
        }
    return {
        name: {k: v for k, v in keys.items() if k not in _KEYS_IN_GRAPH} for name, keys in entries.items()
    }
