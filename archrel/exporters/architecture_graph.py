"""An architecture as one graph: the states of its Markov chain, the calls they make, and the resources."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from archrel.exporters.graph import Edge, Graph, Vertex
from archrel.model.architecture import Architecture
from archrel.model.call_sites import CallSite, call_sites, callees
from archrel.model.calls import UNKNOWN
from archrel.model.flow import END, START
from archrel.model.laws import Chance, PerVisit
from archrel.model.module import Module
from archrel.modelfile.graph_nodes import GraphNode, crossed_interfaces, definitions, graph_nodes
from archrel.modelfile.laws import law_fields


def architecture_graph(model: Architecture) -> Graph:
    """Return the model's graph. Its first vertices are the states of the chain, in their order."""
    nodes, module_keys = graph_nodes(model), definitions(model)
    vertices = [_vertex(model, node, module_keys.get(model.modules[node.module], {})) for node in nodes]
    start, end = len(vertices), len(vertices) + 1
    vertices += [Vertex(name, kind="terminal") for name in (START, END)[: 1 + model.chain.has_end]]
    edges = _transitions(model, start, end)
    if model.has_calls or model.has_outages or model.resources:
        edges = [replace(edge, data={"kind": "transition", **edge.data}) for edge in edges]
        vertex_index = {vertex.label: index for index, vertex in enumerate(vertices)}
        edges += _calls(model, nodes, vertex_index)
        resources = {name: len(vertices) + index for index, name in enumerate(model.resources)}
        edges += _deployment_edges(model, nodes, vertex_index, resources)
        vertices += [
            Vertex(name, _outage_note(chance), "resource", {"resource": name, **_availability(chance)})
            for name, chance in model.resources.items()
        ]
    settings = {"on_end": model.on_end} | ({"time_unit": model.time_unit} if model.time_unit else {})
    return Graph(model.name, vertices, edges, settings)


def _vertex(model: Architecture, node: GraphNode, definition: Mapping[str, Any]) -> Vertex:
    """Return the vertex of a node. `definition` has the module's other keys, such as `calls`."""
    law, record = model.laws[node.law_module], model.records.get(node.module, Module())
    data: dict[str, str | float | bool] = {"module": model.modules[node.module]}
    if not math.isnan(node.time):
        data["time"] = node.time
    if isinstance(law, PerVisit):
        data |= {"reliability": law.survival, "failure_probability": law.probability}
    elif law is not None:
        data |= {f"failure_{key}": value for key, value in law_fields(law)["failure"].items()}
    data |= {f"variable_{name}": value for name, value in node.values.items()}
    notes = [_law_note(model, node.law_module)]
    if record.availability:
        data |= _availability(record.availability)
        notes.append(_outage_note(record.availability))
    if (replicas := record.replicas if isinstance(record.replicas, int) else len(record.replicas)) > 1:
        data |= {"replicas": replicas, "need": record.need}
        notes.append(f"{record.need} of {replicas} replicas")
    if definition:
        data["definition"] = json.dumps(definition, ensure_ascii=False)
    return Vertex(node.label, ", ".join(filter(None, notes)), data=data)


def _law_note(model: Architecture, module: int) -> str:
    """Return a few words on the module's failure law, for a drawing."""
    law = model.laws[module]
    if law is None:
        return ""
    if isinstance(law, PerVisit):
        return f"fails {law.probability:.4g}"
    if module in model.laws.varying:
        return "varying intensity"
    return f"rate {model.laws.rate[module]:.4g}" + (f"/{model.time_unit}" if model.time_unit else "")


def _outage_note(availability: Chance) -> str:
    return f"down {availability.complement:.4g}"


def _availability(chance: Chance) -> dict[str, float]:
    return {"availability": chance.value, "unavailability": chance.complement}


def _transitions(model: Architecture, start: int, end: int) -> list[Edge]:
    """Return an edge for each transition of the chain. `start` and `end` are the vertices START and END."""
    chain = model.chain
    edges = [_transition(start, state, p) for state, p in enumerate(chain.start.tolist()) if p]
    moves = chain.origin.tolist(), chain.moves.indices.tolist(), chain.moves.data.tolist()
    edges += map(_transition, *moves, crossed_interfaces(model))
    endings = [*enumerate(chain.end.tolist()), (start, chain.empty)]
    return edges + [_transition(state, end, p) for state, p in endings if p]


def _transition(source: int, target: int, probability: float, law: PerVisit | None = None) -> Edge:
    # A probability near 1 gets more digits, so that it is not shown as 1.
    shown = "" if probability == 1 else f"{probability:.4g}" if probability < 0.999 else f"{probability:.15g}"
    return _with_interface(Edge(source, target, shown, {"probability": probability}), law)


def _with_interface(edge: Edge, interface: PerVisit | None) -> Edge:
    """Return the edge with the failure probability of its interface, if any, in its label and data."""
    if interface is None:
        return edge
    label = ", ".join(filter(None, [edge.label, f"fails {interface.probability:.4g}"]))
    return replace(edge, label=label, data={**edge.data, "failure_probability": interface.probability})


def _calls(model: Architecture, nodes: list[GraphNode], vertex_index: Mapping[str, int]) -> Iterator[Edge]:
    """Yield an edge for each call that can be made. `vertex_index` finds a vertex by its label."""
    hierarchy, laws = model.hierarchy, [*model.interfaces.values(), None]
    for caller, node in enumerate(nodes):
        for site in call_sites(hierarchy.tree(node.module)):
            if not site.frequency:
                continue
            data: dict[str, str | float | bool] = {
                "kind": "call",
                "role": site.role,
                "attempts": site.attempts,
            }
            data |= {"count": site.frequency, "handled": site.handled}
            dashed = site.role in ("fallback", "optional")
            edge = Edge(
                caller, vertex_index[site.callee], _call_label(site), data, "dashed" if dashed else "bold"
            )
            yield _with_interface(edge, laws[model.interface(node.law_module, model.number(site.callee))])


def _call_label(site: CallSite) -> str:
    words = ["call" if site.frequency == 1 else f"{site.frequency:.4g} calls"]
    if site.replaces is not None and (failed := callees(site.replaces)):
        words = [f"fallback for {' and '.join(failed)}"]
    if site.attempts > 1:
        words.append(f"{site.attempts} attempts")
    if site.quorum:
        words.append(f"{site.quorum[0]} of {site.quorum[1]} needed")
    if site.handled:
        words.append("optional" if site.handled == 1 else f"handled {site.handled:.4g}")
    if UNKNOWN in site.handlings:
        words.append("handling unknown")
    return ", ".join(words)


def _deployment_edges(
    model: Architecture, nodes: list[GraphNode], vertex_index: Mapping[str, int], resources: Mapping[str, int]
) -> Iterator[Edge]:
    """Yield the edges from each operation to its module, and from each module to the resources it needs."""
    for index, node in enumerate(nodes):
        record = model.records.get(node.module, Module())
        if record.parent is not None:
            yield Edge(index, vertex_index[record.parent], "part of", {"kind": "part_of"}, "dotted")
        for name in record.runs_on:
            yield Edge(index, resources[name], "runs on", {"kind": "runs_on"}, "dotted")
        replicas = () if isinstance(record.replicas, int) else record.replicas
        for name, count in Counter(name for names in replicas for name in names).items():
            label = "replica" if count == 1 else f"{count} replicas"
            yield Edge(index, resources[name], label, {"kind": "replica", "count": count}, "dotted")
