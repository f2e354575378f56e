"""An architecture as one graph: the states of its Markov chain, the calls beneath them, and the resources."""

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
from archrel.modelfile.graph_nodes import Place, crossed_interfaces, definitions, places
from archrel.modelfile.laws import law_fields


def architecture_graph(model: Architecture) -> Graph:
    """The first vertices are the chain's states, in their order."""
    found, stated = places(model), definitions(model)
    vertices = [_vertex(model, place, stated.get(model.modules[place.named], {})) for place in found]
    start, end = len(vertices), len(vertices) + 1
    vertices += [Vertex(name, kind="terminal") for name in (START, END)[: 1 + model.chain.has_end]]
    edges = _transitions(model, start, end)
    if model.has_calls or model.has_outages or model.resources:
        edges = [replace(edge, data={"kind": "transition", **edge.data}) for edge in edges]
        number = {vertex.label: at for at, vertex in enumerate(vertices)}
        edges += _calls(model, found, number)
        resources = {name: len(vertices) + at for at, name in enumerate(model.resources)}
        edges += _placements(model, found, number, resources)
        vertices += [
            Vertex(name, _up(chance), "resource", {"resource": name, **_availability(chance)})
            for name, chance in model.resources.items()
        ]
    settings = {"on_end": model.on_end} | ({"time_unit": model.time_unit} if model.time_unit else {})
    return Graph(model.name, vertices, edges, settings)


def _vertex(model: Architecture, place: Place, stated: Mapping[str, Any]) -> Vertex:
    law, record = model.laws[place.law], model.records.get(place.named, Module())
    data: dict[str, str | float | bool] = {"module": model.modules[place.named]}
    if not math.isnan(place.time):
        data["time"] = place.time
    if isinstance(law, PerVisit):
        data |= {"reliability": law.survival, "failure_probability": law.probability}
    elif law is not None:
        data |= {f"failure_{key}": value for key, value in law_fields(law)["failure"].items()}
    data |= {f"variable_{name}": value for name, value in place.values.items()}
    notes = [_law_note(model, place.law)]
    if record.availability:
        data |= _availability(record.availability)
        notes.append(_up(record.availability))
    if (replicas := record.replicas if isinstance(record.replicas, int) else len(record.replicas)) > 1:
        data |= {"replicas": replicas, "need": record.need}
        notes.append(f"{record.need} of {replicas} replicas")
    if stated:
        data["definition"] = json.dumps(stated, ensure_ascii=False)
    return Vertex(place.label, ", ".join(filter(None, notes)), data=data)


def _law_note(model: Architecture, module: int) -> str:
    law = model.laws[module]
    if law is None:
        return ""
    if isinstance(law, PerVisit):
        return f"fails {law.probability:.4g}"
    if module in model.laws.varying:
        return "varying intensity"
    return f"rate {model.laws.rate[module]:.4g}" + (f"/{model.time_unit}" if model.time_unit else "")


def _up(availability: Chance) -> str:
    return f"down {availability.complement:.4g}"


def _availability(chance: Chance) -> dict[str, float]:
    return {"availability": chance.value, "unavailability": chance.complement}


def _transitions(model: Architecture, start: int, end: int) -> list[Edge]:
    chain = model.chain
    edges = [_transition(start, state, p) for state, p in enumerate(chain.start.tolist()) if p]
    moves = chain.origin.tolist(), chain.moves.indices.tolist(), chain.moves.data.tolist()
    edges += map(_transition, *moves, crossed_interfaces(model))
    endings = [*enumerate(chain.end.tolist()), (start, chain.empty)]
    return edges + [_transition(state, end, p) for state, p in endings if p]


def _transition(source: int, target: int, probability: float, law: PerVisit | None = None) -> Edge:
    shown = "" if probability == 1 else f"{probability:.4g}" if probability < 0.999 else f"{probability:.15g}"
    return _failing(Edge(source, target, shown, {"probability": probability}), law)


def _failing(edge: Edge, interface: PerVisit | None) -> Edge:
    if interface is None:
        return edge
    label = ", ".join(filter(None, [edge.label, f"fails {interface.probability:.4g}"]))
    return replace(edge, label=label, data={**edge.data, "failure_probability": interface.probability})


def _calls(model: Architecture, found: list[Place], number: Mapping[str, int]) -> Iterator[Edge]:
    hierarchy, laws = model.hierarchy, [*model.interfaces.values(), None]
    for caller, place in enumerate(found):
        for site in call_sites(hierarchy.tree(place.named)):
            if not site.frequency:
                continue
            data: dict[str, str | float | bool] = {
                "kind": "call",
                "role": site.role,
                "attempts": site.attempts,
            }
            data |= {"count": site.frequency, "handled": site.handled}
            dashed = site.role in ("fallback", "optional")
            edge = Edge(caller, number[site.callee], _call_label(site), data, "dashed" if dashed else "bold")
            yield _failing(edge, laws[model.interface(place.law, model.number(site.callee))])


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


def _placements(
    model: Architecture, found: list[Place], number: Mapping[str, int], resources: Mapping[str, int]
) -> Iterator[Edge]:
    """From each operation to its module, and from each module to the resources that it needs."""
    for at, place in enumerate(found):
        record = model.records.get(place.named, Module())
        if record.parent is not None:
            yield Edge(at, number[record.parent], "part of", {"kind": "part_of"}, "dotted")
        for name in record.runs_on:
            yield Edge(at, resources[name], "runs on", {"kind": "runs_on"}, "dotted")
        replicas = () if isinstance(record.replicas, int) else record.replicas
        for name, count in Counter(name for names in replicas for name in names).items():
            label = "replica" if count == 1 else f"{count} replicas"
            yield Edge(at, resources[name], label, {"kind": "replica", "count": count}, "dotted")
