"""Reads from a class or component diagram which parts are related, and nothing else.

A part is anything that the diagram draws, such as a class, component, package or interface. The result is
used to check that the messages of sequence diagrams follow these relations.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from archrel.design.readers import mermaid, plantuml
from archrel.design.readers.documents import choose, read_document, sources
from archrel.design.readers.drawn import Line, fault, fold_name, plain_name
from archrel.errors import Faults, InputError, quote

MAX_STATEMENT = 2000  # only this many characters of a line are read
MAX_NESTING = 50  # the limit on the depth of containers, such as packages

_MERMAID_KINDS = ("classdiagram", "flowchart", "graph", "c4")
_NAME = r'(?:"[^"]++"|`[^`]++`|\[[^\]]++\]|\([^)]++\)|:[^:]++:|\w++(?:(?:\.|::)\w++)*+(?:~[^~]*+~|<\w[^<>|-]*+>)?)'
_RELATION = re.compile(
    rf"""(?P<ball>\(\)\s*+)?(?P<left>{_NAME}) \s*+ (?:\[\w[^\]]*+\]\s*+)? (?:"[^"]*+"\s*+)?
    (?P<tail>(?:<\|?|<<|[*#+^}}|]|\(\)|[0)]|(?<=[\s}}|])[ox]){{0,2}}?)
    (?P<shaft>[-.=~]++(?:(?:\[[^\]]*+\]|left|right|up|down|le?|ri?|u|do?|\(?0\)?){{1,2}}[-.=~]++)?)
    (?P<head>(?:\|?>>?|[*#+^{{|]|\(\)|[0(](?=[\s0(])|[ox](?=[\s{{|])){{0,2}}) \s*+
    (?:"[^"]*+"\s*+(?=[\w"\[`]))? (?P<socket>\(\)\s*+)?(?P<right>{_NAME}) [^:]*+ (?::.*)?""",
    re.VERBOSE,
)
_KINDS = (
    "abstract class|abstract|class|interface|enum|entity|struct|annotation|protocol|exception|object|component|"
    "package|namespace|node|folder|frame|cloud|database|rectangle|queue|storage|artifact|agent|actor|boundary|"
    "control|collections|card|file|hexagon|stack|person|usecase|portin|portout|port|circle|together|subgraph"
)
_DECLARATION = re.compile(
    rf"(?:(?P<kind>{_KINDS}|\(\))(?!\w)\s*+|(?=\[))(?P<first>{_NAME})?\s*+(?:<<[^>]*+>>\s*+)?"
    rf"(?:as\s++(?P<second>{_NAME})|\[(?P<label>[^\[\]]++)\])?(?P<rest>.*)",
    re.IGNORECASE,
)
_HAS_MEMBERS = ("abstract class", "abstract", "class", "interface", "enum", "entity", "struct", "object")
_CONNECTORS = ("interface", "()", "circle", "port", "portin", "portout")
# A macro of the C4 model with its first two arguments, as in `Rel(web, db` or `Container(web, "Web shop"`.
_C4 = re.compile(r'(\w++)\(\s*+(\w++)\s*+,\s*+("[^"]*+"|\w++)')
# A line that is not understood is an error if it has one of these, since it may be a relation.
_ARROW = re.compile(r"--|->|<-|\.\.|\.>|<\.|==")
# A link in a Mermaid flowchart, such as `-->` or `-- text -->`.
_FLOW_LINK = re.compile(
    r"(?:<|(?<=\s)[ox])?(?:(?:--|==|-\.)\s[^>]*?\s?(?:--++|==++|\.-)|--++|==++|-\.++-|~~~++)(?:>|[ox](?=\s))?"
)
# A node of a Mermaid flowchart with its shape and label, such as `db[(Orders)]`.
_FLOW_SHAPE = re.compile(
    r"""(?<![\w-])(\w++(?:[-.]\w++)*+)\s*+(?:@\{[^}]*+\}|[\[({>]++[/\\]?("[^"]*+"|[^\])}]*+)[/\\]?[\])}]++)"""
)


@dataclass
class Structure:
    """The undirected graph of a diagram's parts.

    Parts are keyed by `fold_name`, so `Web shop` and `web_shop` are the same part.
    """

    links: dict[str, set[str]] = field(default_factory=dict)  # the neighbours of each part
    aliases: dict[str, str] = field(default_factory=dict)  # the part that a label or unqualified name means
    # Interfaces and ports; parts that share one are related.
    connectors: set[str] = field(default_factory=set)
    parents: dict[str, set[str]] = field(default_factory=dict)  # a part's containers and supertypes
    notices: list[str] = field(default_factory=list)

    def part(self, written: str) -> str:
        """The key of the part that a name or label means, whether or not that part is declared."""
        name = fold_name(_bare(written))
        return self.aliases.get(name, name)

    def declare(self, written: str, label: str = "") -> str:
        """Add a part if it is new, with its label and unqualified name as aliases, and return its key."""
        part = self.part(written)
        self.links.setdefault(part, set())
        for other in filter(None, (label, re.split(r"\.|::", _bare(written))[-1])):
            if fold_name(_bare(other)) not in self.links:
                self.aliases.setdefault(fold_name(_bare(other)), part)
        return part

    def link(self, first: str, second: str) -> None:
        self.links[first].add(second)
        self.links[second].add(first)

    def parts(self, names: Iterable[str]) -> set[str]:
        """The keys of the declared parts that these names mean."""
        return {self.part(name) for name in names} & self.links.keys()

    def joins(self, first: set[str], second: set[str]) -> bool:
        """Whether a relation is drawn between the two sets of parts, in either direction.

        A relation of a part's container or supertype counts too, unless both sets have that ancestor. So does
        a path that passes only through interfaces and ports.
        """
        ours, theirs = (_closure(parts, self.parents) for parts in (first, second))
        ours, theirs = first | (ours - theirs), second | (theirs - ours)
        sockets = {part: self.links[part] for part in self.connectors}
        return not theirs.isdisjoint(_closure({near for part in ours for near in self.links[part]}, sockets))


def _closure(start: set[str], following: dict[str, set[str]]) -> set[str]:
    """Everything that can be reached from `start` along `following`, including `start`."""
    reached, waiting = set(start), list(start)
    while waiting:
        new = following.get(waiting.pop(), set()) - reached
        reached |= new
        waiting += new
    return reached


def _bare(written: str) -> str:
    """The name without its brackets, quotes and type parameters."""
    return plain_name(re.sub(r"(?<=\w)(?:~.*~|<\w.*>)$", "", written.strip()).strip("[]()`:"))


def read_structure(path: Path, wanted: str | None, encoding: str | None) -> Structure:
    """Read a class or component diagram. `wanted` is its title or number, if the file has several."""
    structure, file = Structure(), os.path.normpath(path)
    candidates = [
        source
        for source in sources(read_document(path, structure.notices, encoding), file, encoding)
        if source.notation == "plantuml" or mermaid.kind_of(source.lines).startswith(_MERMAID_KINDS)
    ]
    if not candidates:
        raise InputError("it holds no class or component diagram. Give one in PlantUML or Mermaid.", file)
    source = candidates[choose(candidates, wanted)]
    if source.notation == "plantuml":
        lines, flowchart = list(plantuml.statements(source.lines, structure.notices, encoding)), False
    else:
        header, *lines = mermaid.statements(source.lines)
        flowchart = header.text.lower().startswith(("flowchart", "graph"))
    reader, faults = _StructureReader(structure), Faults(file)
    for line in lines:
        with faults.catching():
            reader.read(line, flowchart)
    faults.check()
    if not any(structure.links.values()):
        raise fault("this diagram draws no relation. Draw some, as in 'web --> db'.", source.location)
    return structure


class _StructureReader:
    """Adds the statements of a diagram to a `Structure`, one line at a time."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.open: list[str | None] = []  # the containers around this line; None for one without a name
        self.previous = ""  # the line before, to which a `{` on a line of its own belongs
        # While the members of a class or a long description are skipped, this is the mark that ends them.
        self.closing = ""

    def read(self, line: Line, flowchart: bool) -> None:
        text = (f"{self.previous} {{" if line.text == "{" else line.text)[:MAX_STATEMENT]
        line, self.previous = line._replace(text=text), text
        if self.closing:
            self.closing = "" if text.endswith(self.closing) and "{" not in text else self.closing
        elif text in ("}", "end"):
            del self.open[-1:]
        elif flowchart and not text.startswith("subgraph"):
            self._flowchart_line(text, line)
        elif relation := _RELATION.fullmatch(text):
            self._relation(relation)
        elif macro := _C4.match(text):
            if macro[1].startswith(("Rel", "BiRel")):
                self.structure.link(self._declare(macro[2]), self._declare(macro[3]))
            elif not macro[1].startswith(("Lay", "Update")):
                self._enter(self._declare(macro[2], macro[3]), text, line)
        elif declared := _DECLARATION.fullmatch(text):
            self._declaration(declared, line)
        elif _ARROW.search(re.sub(r'"[^"]*+"', "", text).partition(":")[0]):
            raise _unreadable(line)

    def _declare(self, written: str, label: str = "") -> str:
        """Declare a part. If it is new, it belongs to the containers that are open."""
        new = self.structure.part(written) not in self.structure.links
        part = self.structure.declare(written, label)
        if new:
            self.structure.parents.setdefault(part, set()).update(filter(None, self.open))
        return part

    def _enter(self, part: str | None, text: str, line: Line) -> None:
        """If the line opens a container, make `part` the innermost one."""
        if text.endswith("{") or text.startswith("subgraph"):
            self.open.append(part)
            if len(self.open) > MAX_NESTING:
                raise fault(f"containers nest more than {MAX_NESTING} deep. Flatten them.", line.location)

    def _declaration(self, found: re.Match[str], line: Line) -> None:
        kind, first, second, rest = (
            (found["kind"] or "").lower(),
            found["first"],
            found["second"],
            found["rest"],
        )
        if not kind and _ARROW.search(rest):
            raise _unreadable(line)
        if second and not second.startswith('"'):
            first, second = second, first
        part = self._declare(first, second or found["label"] or "") if first else None
        if part and kind in _CONNECTORS and not rest.endswith("{"):
            self.structure.connectors.add(part)
        for supertypes in re.findall(r"\b(?:extends|implements)\s++([\w.]++(?:\s*+,\s*+[\w.]++)*+)", rest):
            for supertype in supertypes.split(",") if part else ():
                self._inherit(str(part), self._declare(supertype))
        if rest.endswith("[") or (rest.endswith("{") and kind in _HAS_MEMBERS):
            self.closing = "]" if rest.endswith("[") else "}"
        else:
            self._enter(part, line.text, line)

    def _inherit(self, part: str, supertype: str) -> None:
        self.structure.link(part, supertype)
        self.structure.parents.setdefault(part, set()).add(supertype)

    def _relation(self, found: re.Match[str]) -> None:
        left, right = self._declare(found["left"]), self._declare(found["right"])
        if "hidden" in found["shaft"]:
            return
        if found["tail"] == "<|":
            self._inherit(right, left)
        elif found["head"] == "|>":
            self._inherit(left, right)
        else:
            self.structure.link(left, right)
        for part, marked in (
            (left, found["ball"] or found["tail"] in (")", "()")),
            (right, found["socket"] or found["head"] in ("(", "()")),
        ):
            if marked:
                self.structure.connectors.add(part)

    def _flowchart_line(self, text: str, line: Line) -> None:
        """Read the nodes and links on one line of a Mermaid flowchart."""
        if text.split()[0] in ("style", "classDef", "class", "click", "linkStyle", "direction"):
            return

        def without_shape(found: re.Match[str]) -> str:
            self._declare(found[1], found[2] or "")
            return found[1]

        text = _FLOW_SHAPE.sub(without_shape, re.sub(r"\|[^|]*+\||:::\w++|(?<!\w)\w++@(?=[-=])", " ", text))
        groups = [[name.strip() for name in group.split("&")] for group in _FLOW_LINK.split(text)]
        links = _FLOW_LINK.findall(text)
        if not all(re.fullmatch(r"\w++(?:[-.]\w++)*+", name) for group in groups for name in group):
            if links:
                raise _unreadable(line)
            return
        parts = [[self._declare(name) for name in group] for group in groups]
        for link, before, after in zip(links, parts, parts[1:], strict=False):
            for first in before if "~" not in link else ():
                for second in after:
                    self.structure.link(first, second)


def _unreadable(line: Line) -> InputError:
    return fault(
        f"cannot read {quote(line.text)}, which may be a relation. Write it as in 'a --> b'.", line.location
    )
