"""Convert an architecture to a NetworkX graph, and such a graph to an architecture."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from archrel.errors import InputError, listing, quote
from archrel.model.architecture import Architecture, expect_model
from archrel.model.call_sites import callees
from archrel.model.flow import ARROW, END, START
from archrel.model.laws import PerVisit
from archrel.modelfile.document import from_dict
from archrel.modelfile.explicit import explicit_document
from archrel.modelfile.graph_nodes import crossed_interfaces, definitions, graph_nodes
from archrel.modelfile.laws import law_fields, per_visit_field
from archrel.modelfile.modules import LAW_KEYS

# The attributes of a graph that are read as the top-level keys of a model file.
_SETTINGS = ("name", "time_unit", "on_end", "parameters", "start")
# These keys of a module are read only under a node's `definition`. Directly on a node they give a notice.
_UNREAD = {"calls", "operations", "availability", "replicas", "runs_on", "failure_on_retry", "when", "sets"}
# The attributes that can hold the weight of a transition. The first that occurs in the graph is used.
_WEIGHTS = ("probability", "count", "weight")


def to_networkx(model: Architecture) -> Any:
    """The model as a graph that `from_networkx` reads back.

    Parameters
    ----------
    model : Architecture

    Returns
    -------
    networkx.DiGraph
        Its nodes are START, END, the states of the first-order Markov chain, and the modules that are called.
        A node has `module`, `time` and its law as in a file, the values of `variables`, and the module's other
        keys, such as `calls` and `replicas`, under `definition`. An edge has a `probability` or `call=True`,
        and `failure` where the interface can fail.

    Examples
    --------
    >>> import archrel
    >>> graph = archrel.to_networkx(archrel.load("models/deployment.yaml"))
    >>> graph.edges["auth", "database"], graph.edges["START", "gateway:buy"]
    ({'call': True}, {'probability': 0.05})
    """
    expect_model(model)
    import networkx as nx

    chain, nodes = model.chain, graph_nodes(model)
    settings = {"name": model.name, "time_unit": model.time_unit, "on_end": model.on_end}
    graph, module_keys = (
        nx.DiGraph(**{key: value for key, value in settings.items() if value}),
        definitions(model),
    )
    if model.resources:
        graph.graph["definition"] = {"resources": explicit_document(model)["resources"]}
    for label, module, law_module, time, values in nodes:
        name = model.modules[module]
        attributes = {"time": None if math.isnan(time) else time, "variables": values or None}
        graph.add_node(
            label,
            module=name,
            **{key: value for key, value in attributes.items() if value is not None},
            # An operation that inherits its law states none, so that the evidence is not counted twice.
            **law_fields(model.laws[law_module] if values else model.module(law_module).law),
            **({"definition": module_keys[name]} if module_keys.get(name) else {}),
        )
    labels = [node.label for node in nodes[: chain.size]]
    edges = [(START, label, p) for label, p in zip(labels, chain.start.tolist(), strict=True)]
    edges += [(label, END, p) for label, p in zip(labels, chain.end.tolist(), strict=True)]
    graph.add_weighted_edges_from([e for e in [*edges, (START, END, chain.empty)] if e[2]], "probability")
    moves = chain.origin, chain.moves.indices, chain.moves.data.tolist(), crossed_interfaces(model)
    for a, b, p, interface in zip(*moves, strict=True):
        graph.add_edge(labels[a], labels[b], probability=p, **_failure(interface))
    laws = [*model.interfaces.values(), None]
    for node in nodes:
        for callee in callees(model.hierarchy.tree(node.module)):
            crossed = model.interface(node.law_module, model.number(callee))
            graph.add_edge(node.label, callee, call=True, **_failure(laws[crossed]))
    return graph


def _failure(interface: PerVisit | None) -> dict[str, Any]:
    return {} if interface is None else {"failure": per_visit_field(interface)}


def from_networkx(graph: Any, start: Any = None) -> Architecture:
    """Make a model from a graph.

    Parameters
    ----------
    graph : networkx.DiGraph
        Nodes are modules, or histories such as "db -> cache", with `time` and `reliability` or `failure` as in
        a file, and any other keys of a module under `definition`. Edges have a `probability`, a `count` or a
        `weight`, or else `call=True`, and may have `failure`. A run ends at the node END or, if there is
        none, after any node without a way out.
    start : node or mapping of node to float, optional
        Where a run starts. By default the graph's attribute `start`, or its node START.

    Returns
    -------
    Architecture

    Examples
    --------
    >>> import archrel, networkx
    >>> graph = networkx.DiGraph([("web", "db", {"failure": 0.1})])
    >>> archrel.analyze(archrel.from_networkx(graph, start="web")).discrete.reliability
    0.9
    """
    if not hasattr(graph, "is_directed") or not graph.is_directed() or graph.is_multigraph():
        raise InputError("control flow has one edge at most from a node to another. Give a networkx.DiGraph.")
    if len(set(map(str, graph))) < len(graph):
        raise InputError("two nodes have the same name as text, such as 1 and '1'. Rename one.")
    document = _mapping(graph.graph, "definition") | {
        k: graph.graph[k] for k in _SETTINGS if k in graph.graph
    }
    if start is not None:
        document["start"] = start
    notices: list[str] = []
    if unread := sorted(_UNREAD & {key for _, attributes in graph.nodes(data=True) for key in attributes}):
        notices.append(
            f"The nodes' {listing(unread)} are not read. Put a module's keys under its 'definition'."
        )
    graph = _states_as_operations(graph, notices)
    document["modules"], document["times"] = _modules(graph)
    if "start" in document and not isinstance(document["start"], dict):
        document["start"] = str(document["start"])
    rows_key, rows = _rows(graph, notices)
    if start is not None:
        rows.pop(START, None)
    document |= {rows_key: rows} if rows else {}
    interfaces: dict[str, Any] = {}
    for a, b, failure in graph.edges(data="failure"):
        if failure is not None:
            _record_once(interfaces, f"{_module(a)} {ARROW} {_module(b)}", failure)
    model = from_dict(document | {"interfaces": interfaces})
    _check_calls(graph, model)
    return replace(model, notices=(*notices, *model.notices)).with_source(model.source)


def _module(node: Any) -> str:
    """Return the name of the module that a node visits. For a history such as "a -> b", it is the last."""
    return str(node).rpartition(ARROW)[2].strip()


def _mapping(attributes: Mapping[str, Any], key: str) -> dict[str, Any]:
    """Return the attribute `key` if it is a mapping. Any other value is the user's own, and is ignored."""
    return dict(attributes[key]) if isinstance(attributes.get(key), Mapping) else {}


def _called(graph: Any, node: Any) -> list[str]:
    """Return the modules to which the node has an edge with `call=True`."""
    return [_module(callee) for callee, edge in graph.adj[node].items() if edge.get("call") is True]


def _record_once(recorded: dict[str, Any], name: str, value: Any, what: str = "failure laws") -> None:
    """Record `value` under `name`, and raise if another node or edge gave that name a different value."""
    if recorded.setdefault(name, value) != value:
        raise InputError(f"the graph gives {quote(name)} two different {what}. Keep one.")


def _states_as_operations(graph: Any, notices: list[str]) -> Any:
    """Return the graph with each state that has values of variables renamed as an operation of its module.

    A state of an operation becomes a variant of it. Each state can then keep its own law and time.
    """
    states = [
        node for node, data in graph.nodes(data=True) if "module" in data and _mapping(data, "variables")
    ]
    if not states:
        return graph
    import networkx as nx

    graph, names = graph.copy(), {}
    for number, node in enumerate(states, 1):
        data = graph.nodes[node]
        module, keys = str(data["module"]), _mapping(data, "definition")
        if module not in graph:
            graph.add_node(module, definition={key: value for key, value in keys.items() if key != "calls"})
        names[node] = f"{module}#{number}" if "operation_of" in keys else f"{module}:state {number}"
        calls = {key: value for key, value in keys.items() if key == "calls"}
        data["definition"] = calls | {"operation_of": keys.get("operation_of", module)}
    notices.append(
        "Each state with values of variables is read as an operation of its module. There are no figures by "
        "variable, and an interval takes the evidence of each state as separate."
    )
    return nx.relabel_nodes(graph, names)


def _modules(graph: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the `modules` and the `times` of a model file, from the attributes of the nodes."""
    laws: dict[str, Any] = {}
    stated: dict[str, Any] = {}
    modules: dict[str, Any] = {}
    times = {}
    for node, attributes in graph.nodes(data=True):
        if node in (START, END):
            continue
        entry = modules.setdefault(_module(node), {})
        if law := {key: attributes[key] for key in LAW_KEYS if key in attributes}:
            _record_once(laws, _module(node), law)
            entry |= law
        if keys := _mapping(attributes, "definition"):
            _record_once(stated, _module(node), keys, "definitions")
            entry |= keys
        if called := _called(graph, node):
            entry.setdefault("calls", called)
        if "time" in attributes and ARROW in str(node):
            times[str(node)] = attributes["time"]
        elif "time" in attributes:
            entry["time"] = attributes["time"]
    for name in [name for name, entry in modules.items() if "operation_of" in entry]:
        owner = str((entry := modules.pop(name)).pop("operation_of"))
        modules.setdefault(owner, {}).setdefault("operations", {})[name.removeprefix(f"{owner}:")] = entry
    return modules, times


def _check_calls(graph: Any, model: Architecture) -> None:
    """Raise if a node's call edges and its `calls` disagree, so that an edit to the edges is not ignored."""
    if not any(call is True for *_, call in graph.edges(data="call")):
        return
    for node in graph.nodes - {START, END}:
        listed = callees(model.hierarchy.tree(model.number(_module(node))))
        if differing := set(listed) ^ set(_called(graph, node)):
            raise InputError(
                f"the edges of {quote(node)} and the 'calls' of its definition differ in "
                f"{listing(sorted(differing))}. Change both."
            )


def _rows(graph: Any, notices: list[str]) -> tuple[str, dict[str, Any]]:
    """Return the key under which a model file holds these transitions, and their rows."""
    transitions = [
        (a, b, edge)
        for a, b, edge in graph.edges(data=True)
        if edge.get("call") is not True or "probability" in edge
    ]
    kind = next((k for k in _WEIGHTS if any(k in edge for *_, edge in transitions)), _WEIGHTS[0])
    leaving: dict[Any, dict[Any, Any]] = {}
    for a, b, edge in transitions:
        leaving.setdefault(a, {})[b] = edge
    rows: dict[str, Any] = {}
    for node, edges in leaving.items():
        if len(edges) > 1 and any(kind not in data for data in edges.values()):
            raise InputError(f"{quote(node)} has several edges out, not all with a '{kind}'. Give each one.")
        row = {_module(target): data.get(kind, 1) for target, data in edges.items()}
        if len(row) < len(edges):
            raise InputError(f"{quote(node)} has two edges to the same module. Merge them.")
        rows[str(node)] = _shares(node, row) if kind == "weight" else row
    if kind == "weight":
        notices.append("Each edge's weight was taken as its share of the edges out of its node.")
    entered = {b for _, b, _ in transitions}
    last = [str(node) for node in graph if node not in leaving and (node in entered or len(graph) == 1)]
    if END not in graph and last:
        rows |= dict.fromkeys(last, END)
        notices.append(f"The graph has no node END, so a run ends after {listing(last)}.")
    return "transition_counts" if kind == "count" else "transitions", rows


def _shares(node: Any, weights: dict[str, Any]) -> dict[str, float]:
    try:
        total = sum(map(float, weights.values()))
        return {target: float(weight) / abs(total) for target, weight in weights.items()}
    except (TypeError, ValueError, ZeroDivisionError):
        raise InputError(f"the weights out of {quote(node)} have no positive sum. Give numbers.") from None
