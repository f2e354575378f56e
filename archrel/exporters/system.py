"""A repairable system as a self-contained availability file, as PRISM, or as the graph of its states."""

from __future__ import annotations

from typing import Any

from archrel.arguments import argument
from archrel.availability.check import review_system
from archrel.availability.states import StateSpace, generate
from archrel.availability.system import Event, Outcome, System
from archrel.errors import InputError, bad_argument, quote, suggest
from archrel.exporters.graph import WRITERS, Edge, Graph, Vertex, write_graph
from archrel.exporters.system_prism import system_prism
from archrel.files.reader import FORMAT_VERSION
from archrel.files.yaml_out import dump_yaml

MAX_GRAPH_EDGES = 1_000_000  # a state graph with more edges is refused


def export_system(system: System, to: str) -> tuple[str, list[str]]:
    """The system as text in the format `to`, and the notices for the user."""
    if to not in (known := ("yaml", "prism", *WRITERS)):
        raise bad_argument("to", f"{quote(to)} is not a format. {suggest(to, known)}")
    if to == "yaml":
        return dump_yaml(_document(system)), list(system.notices)
    space = generate(system)
    text, notices = system_prism(system, space) if to == "prism" else write_graph(_graph(system, space), to)
    return text, [*review_system(system, space), *notices]


def _document(system: System) -> dict[str, Any]:
    """The content of an availability file for the system.

    Parameters keep their definitions, so that they can still be varied. Those that come from other files
    become numbers.
    """
    document = {
        "archrel": FORMAT_VERSION,
        "name": system.name,
        "time_unit": system.time_unit,
        "parameters": dict(system.definitions) or None,
        "state": {name: rule.text for name, rule in system.declared.items()},
        "events": {event.name: _event(event) for event in system.events},
        "up": system.up.text,
        "rewards": {name: rule.text for name, rule in system.rewards.items()} or None,
    }
    return {key: value for key, value in document.items() if value is not None}


def _event(event: Event) -> dict[str, Any]:
    fields = ({"when": event.when.text} if event.when else {}) | {"rate": event.rate.text}
    if event.outcomes[0].probability is None:
        return fields | _outcome(event.outcomes[0])
    return fields | {"outcomes": [_outcome(outcome) for outcome in event.outcomes]}


def _outcome(outcome: Outcome) -> dict[str, Any]:
    chance: dict[str, Any] = {"probability": outcome.probability.text} if outcome.probability else {}
    return chance | {"then": {name: rule.text for name, rule in outcome.then.items()}}


def _graph(system: System, space: StateSpace) -> Graph:
    if len(space.rate) > MAX_GRAPH_EDGES:
        raise InputError(
            f"the state graph has {len(space.rate):,} edges, and at most {MAX_GRAPH_EDGES:,} are written. "
            f"Make the system smaller with {argument('parameters')}, or export it as prism.",
            system.file,
        )
    vertices = [
        Vertex(
            system.label(values),
            "start" if state == 0 else "",
            "plain" if up else "down",
            # The prefix keeps a variable named 'up' or 'label' apart from our own attributes.
            {"up": up, "start": state == 0}
            | {f"state.{n}": v for n, v in zip(system.state, values, strict=True)}
            | {f"reward.{n}": v for n, v in zip(system.rewards, space.rewards[state].tolist(), strict=True)},
        )
        for state, (values, up) in enumerate(zip(space.states.tolist(), space.up.tolist(), strict=True))
    ]
    names = [system.events[event].name for event in space.event.tolist()]
    moves = zip(space.source.tolist(), space.target.tolist(), names, space.rate.tolist(), strict=True)
    edges = [
        Edge(source, target, f"{name}: {rate:.4g}", {"event": name, "rate": rate})
        for source, target, name, rate in moves
    ]
    return Graph(system.name, vertices, edges, {"time_unit": system.time_unit} if system.time_unit else {})
