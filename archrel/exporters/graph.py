"""A directed graph that knows nothing of models, and its DOT, Mermaid and GraphML text.

Users' names appear only inside escaped labels, never as syntax.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal
from xml.sax.saxutils import escape

from archrel.errors import printable

Data = Mapping[str, str | float | bool]

MERMAID_EDGES, MERMAID_LENGTH = 500, 50_000  # Mermaid's default limits on edges and on characters
_MERMAID_SHAPES = {"terminal": '(["{}"])', "resource": '[("{}")]'}
_MERMAID_ARROWS = {"solid": "-->", "bold": "==>", "dashed": "-.->", "dotted": "-.-"}
_DOT_PIECE = 2000  # the limit on the characters in a quoted string; Graphviz reads up to 16,384 bytes


@dataclass(frozen=True)
class Vertex:
    label: str
    note: str = ""  # a second line in drawings
    kind: Literal["plain", "terminal", "down", "resource"] = "plain"
    data: Data = field(default_factory=dict)  # attributes, which only GraphML keeps


@dataclass(frozen=True)
class Edge:
    source: int  # an index into the graph's vertices
    target: int
    label: str = ""
    data: Data = field(default_factory=dict)
    line: Literal["solid", "bold", "dashed", "dotted"] = "solid"


@dataclass(frozen=True)
class Graph:
    name: str | None
    vertices: Sequence[Vertex]
    edges: Sequence[Edge]
    data: Data = field(default_factory=dict)


def dot(graph: Graph) -> str:
    looks = {"plain": "", "terminal": ", shape=oval", "down": ', style=filled, fillcolor="#f6d5d5"'}
    looks["resource"] = ", shape=cylinder"
    lines = ["digraph {", "  rankdir=LR;", "  node [shape=box];"]
    if graph.name:
        lines.append(f"  label={_dot_text(graph.name)};")
    for index, vertex in enumerate(graph.vertices):
        lines.append(f"  n{index} [label={_dot_text(vertex.label, vertex.note)}{looks[vertex.kind]}];")
    for edge in graph.edges:
        style = "" if edge.line == "solid" else f", style={edge.line}"
        label = f" [label={_dot_text(edge.label)}{style}]" if edge.label or style else ""
        lines.append(f"  n{edge.source} -> n{edge.target}{label};")
    return "\n".join([*lines, "}", ""])


def _dot_text(*lines: str) -> str:
    """The lines as one quoted DOT string. A long one is split into pieces that `+` joins."""
    text = "\n".join(printable(line) for line in lines if line)
    # Graphviz expands both \N and &amp; inside a quoted label.
    table = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;", "\n": "\\n"})
    pieces = (text[at : at + _DOT_PIECE] for at in range(0, len(text) or 1, _DOT_PIECE))
    return " + ".join(f'"{piece.translate(table)}"' for piece in pieces)


def mermaid(graph: Graph) -> str:
    lines = ["flowchart LR"]
    if graph.name:
        lines.append(f"  %% {_mermaid_text(graph.name)}")
    for index, vertex in enumerate(graph.vertices):
        text = "<br>".join(_mermaid_text(line) for line in (vertex.label, vertex.note) if line) or " "
        shape = _MERMAID_SHAPES.get(vertex.kind, '["{}"]').format(text)
        lines.append(f"  n{index}{shape}{':::down' if vertex.kind == 'down' else ''}")
    for edge in graph.edges:
        label = f'|"{_mermaid_text(edge.label)}"|' if edge.label else ""
        lines.append(f"  n{edge.source} {_MERMAID_ARROWS[edge.line]}{label} n{edge.target}")
    if any(vertex.kind == "down" for vertex in graph.vertices):
        lines.append("  classDef down fill:#f6d5d5")
    return "\n".join([*lines, ""])


# The characters to escape. Mermaid reads a label as Markdown and then as HTML, and it takes "direction LR"
# for a statement even inside quotes.
_MERMAID_SYNTAX = re.compile(
    r"[^\w .,/-]|(?<![^\W_])_|_(?![^\W_])|^[ -]|(?<=\d)\.(?!\d)|(?<=www)\.|(?<=direction) "
)
# Even when escaped, these pairs mean a line break, an icon, mathematics or Mermaid's own marks for escapes.
# An invisible character after the first of the pair breaks it up.
_MERMAID_PAIRS = re.compile(r"\\(?=n)|:(?=fa-)|\$(?=\$)|\ufb02(?=\xb0)|\xb6(?=\xdf)")


def _mermaid_text(text: str) -> str:
    parted = _MERMAID_PAIRS.sub("\\g<0>\N{WORD JOINER}", printable(text))
    return _MERMAID_SYNTAX.sub(lambda match: f"#{ord(match[0])};", parted)


def graphml(graph: Graph) -> str:
    elements: dict[str, Sequence[Data]] = {
        "graph": [{**({"name": graph.name} if graph.name else {}), **graph.data}],
        "node": [{"label": vertex.label, **vertex.data} for vertex in graph.vertices],
        "edge": [{**({"label": edge.label} if edge.label else {}), **edge.data} for edge in graph.edges],
    }
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">',
    ]
    keys: dict[tuple[str, str], str] = {}
    for element, records in elements.items():
        for name, kind in _attribute_types(records).items():
            key = keys[element, name] = f"d{len(keys)}"
            lines.append(f'  <key id="{key}" for="{element}" attr.name="{_xml(name)}" attr.type="{kind}"/>')

    def fields(element: str, data: Data) -> str:
        return "".join(
            f'<data key="{keys[element, name]}">{_xml(item)}</data>' for name, item in data.items()
        )

    ids = list(_identifiers(graph.vertices))
    lines.append(f'  <graph edgedefault="directed">{fields("graph", elements["graph"][0])}')
    for name, data in zip(ids, elements["node"], strict=True):
        lines.append(f'    <node id="{name}">{fields("node", data)}</node>')
    for edge, data in zip(graph.edges, elements["edge"], strict=True):
        ends = f'source="{ids[edge.source]}" target="{ids[edge.target]}"'
        lines.append(f"    <edge {ends}>{fields('edge', data)}</edge>")
    return "\n".join([*lines, "  </graph>", "</graphml>", ""])


def _identifiers(vertices: Sequence[Vertex]) -> Iterator[str]:
    """A vertex's label where GraphML allows that as an id, else its number."""
    uses = Counter(vertex.label for vertex in vertices)
    for index, vertex in enumerate(vertices):
        fits = uses[vertex.label] == 1 and re.fullmatch(r"[\w.-]+", vertex.label, re.ASCII)
        yield vertex.label if fits else f"n:{index}"


def _attribute_types(records: Iterable[Data]) -> dict[str, str]:
    """The GraphML type of each attribute, wide enough for all its values."""
    types: dict[str, str] = {}
    for record in records:
        for name, value in record.items():
            kind = {bool: "boolean", int: "long", str: "string"}.get(type(value), "double")
            if types.setdefault(name, kind) != kind:
                types[name] = "double" if {types[name], kind} == {"long", "double"} else "string"
    return types


# XML forbids these characters even as references, so they are written as backslash escapes.
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# These are written as numeric references, so that they survive parsing and cannot steer a terminal.
_BY_NUMBER = re.compile('["\t\n\r\x7f-\x9f\u2028-\u202e\u2066-\u2069]')


def _xml(value: str | float | bool) -> str:
    if not isinstance(value, str):
        return str(value).lower()
    legal = _NOT_XML.sub(lambda match: match[0].encode("unicode_escape").decode(), value)
    return _BY_NUMBER.sub(lambda match: f"&#{ord(match[0])};", escape(legal))


WRITERS: dict[str, Callable[[Graph], str]] = {"dot": dot, "mermaid": mermaid, "graphml": graphml}


def write_graph(graph: Graph, to: str) -> tuple[str, list[str]]:
    """The graph as text in the format `to`, which is a key of `WRITERS`, and the notices for the user."""
    text = WRITERS[to](graph)
    if to == "mermaid" and (len(graph.edges) > MERMAID_EDGES or len(text) > MERMAID_LENGTH):
        return text, [
            f"Mermaid draws {MERMAID_EDGES} edges and {MERMAID_LENGTH:,} characters unless its maxEdges and "
            f"maxTextSize are raised. This graph has {len(graph.edges):,} and {len(text):,}."
        ]
    return text, []
