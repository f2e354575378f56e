"""Reads UML 2 interactions (sequence diagrams) from XMI, as Papyrus and Enterprise Architect write it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from archrel.design.interaction import FileLocation
from archrel.design.readers.drawn import (
    LEFT_GATE,
    MAX_DEPTH,
    Arrow,
    Diagram,
    DiagramEntry,
    Fragment,
    Item,
    Operand,
    Ref,
    cite,
    fault,
    plain_name,
    too_deep,
    walk,
)
from archrel.design.readers.sparx import DiagramLayout, diagram_layouts
from archrel.errors import Faults, InputError, quote
from archrel.files.xml_tree import Element, parse_xml

_KINDS = ("alt", "opt", "loop", "par", "break")  # the operators that become a `Fragment` of the same kind
# The operators whose operands simply run one after the other.
_SEQUENTIAL = ("seq", "strict", "assert", "ignore", "consider", "critical")
_Ranked = tuple[float, Item]  # an item, with the rank by which it is sorted into the order drawn


def xmi_entries(text: str, file: str) -> list[DiagramEntry]:
    """The sequence diagrams of an XMI file.

    There is one for each diagram in Enterprise Architect's extension, and one for each interaction that has
    messages or refs but no message on those diagrams.
    """
    root = parse_xml(text, file)
    for top in root.children:
        if top.get("xmi.version"):
            message = f"this is XMI {top.get('xmi.version')}, for UML 1. Export it as XMI 2.1 or later."
            raise InputError(message, file, top.line)
    # A tool's extension repeats the ids and types of the model's elements, so it is kept out of `elements`.
    parts = [part for top in root.children for part in (top.children if top.tag == "XMI" else [top])]
    elements = [e for part in parts if part.tag != "Extension" for e in part.descendants()]
    by_id = {element.get("xmi:id"): element for element in elements if element.get("xmi:id")}
    interactions = [e for e in elements if e.kind == "Interaction" and (e.children or e.get("xmi:id"))]
    all_layouts = [layout for part in parts if part.tag == "Extension" for layout in diagram_layouts(part)]
    ranked = {key for layout in all_layouts for key in layout.ranks}
    entries = []
    for layout in all_layouts:
        owners = [i for i in interactions if any(m.get("xmi:id") in layout.ranks for m in i.all("message"))]
        read = partial(_read, owners, by_id, file, layout, ranked)
        entries.append(DiagramEntry([layout.name], FileLocation(file, layout.line), read, layout.key))
    for interaction in interactions:
        keys = [message.get("xmi:id") for message in interaction.all("message")]
        refers = any(element.kind == "InteractionUse" for element in interaction.descendants())
        if (keys or refers) and ranked.isdisjoint(keys):
            read = partial(_read, [interaction], by_id, file, None, ranked)
            location = FileLocation(file, interaction.line)
            entries.append(DiagramEntry([interaction.get("name")], location, read, interaction.get("xmi:id")))
    return entries


def _read(
    interactions: list[Element],
    by_id: dict[str, Element],
    file: str,
    layout: DiagramLayout | None,
    drawn: set[str],
) -> Diagram:
    """Read one diagram from the interactions that hold its messages.

    `layout` is None unless Enterprise Architect's extension describes the diagram. `drawn` has the ids of the
    messages that are on any diagram of that extension.
    """
    reader = _InteractionReader(by_id, file, layout)
    ranked = [item for interaction in interactions for item in reader.read(interaction)]
    reader.faults.check()
    reader.diagram.body = _in_order(ranked)
    messages = (message for interaction in interactions for message in interaction.all("message"))
    if layout and (stray := [FileLocation(file, m.line) for m in messages if m.get("xmi:id") not in drawn]):
        reader.diagram.notices.append(
            f"{cite(stray)}: this message is on no sequence diagram, and is left out."
        )
    if reader.empty:
        reader.diagram.notices.append(
            f"{cite(reader.empty)}: this fragment holds nothing in the model, whatever is drawn over it. "
            "If it should, move the messages into its operand."
        )
    return reader.diagram


def _in_order(ranked: list[_Ranked]) -> list[Item]:
    return [item for _, item in sorted(ranked, key=lambda pair: pair[0])]


class _InteractionReader:
    """Turns the XML elements of an interaction into the items of a `Diagram`."""

    def __init__(self, by_id: dict[str, Element], file: str, layout: DiagramLayout | None) -> None:
        self.by_id, self.file, self.layout = by_id, file, layout
        self.diagram, self.faults = Diagram(), Faults(file)
        # The messages that were not reached yet, by the id of their send or receive event. XMI orders the
        # events of an interaction, and not its messages.
        self.waiting: dict[str, Element] = {}
        self.empty: list[FileLocation] = []  # the fragments that hold nothing, for a notice
        self.modules: set[str] = set()  # the names of the lifelines that are not actors

    def read(self, interaction: Element) -> list[_Ranked]:
        for names, actor in map(self._lifeline, interaction.all("lifeline")):
            self.modules.update(() if actor else names[:1])
        events = {e.get("xmi:id") for e in interaction.descendants() if e.tag == "fragment"} - {""}
        for message in interaction.all("message"):
            if self.layout is None or message.get("xmi:id") in self.layout.ranks:
                ends = (message.reference("sendEvent"), message.reference("receiveEvent"))
                event = next((end for end in ends if end in events and end not in self.waiting), None)
                if event is None:
                    self._report_unordered(message)
                else:
                    self.waiting[event] = message
        ranked = list(self._body(interaction, 0))
        for message in self.waiting.values():
            self._report_unordered(message)
        self.waiting = {}
        if self.layout is None and interaction.get("xmi:id").startswith("EAID_"):
            self.diagram.notices.append(
                f"{self.file} was exported without Enterprise Architect's extensions, which hold the order of "
                "the messages. They are taken in the order of the file, which is often not the order drawn."
            )
        return ranked

    def _report_unordered(self, message: Element) -> None:
        reason = "has no event among the fragments, so its place is not known"
        self.faults.add(f"the message {quote(message.get('name'))} {reason}. Draw it again.", message.line)

    def _body(self, owner: Element, depth: int) -> Iterator[_Ranked]:
        """Yield the items of an interaction or operand, each with its rank.

        Without a layout every rank is 0, so the items keep the order of the file.
        """
        for element in owner.all("fragment"):
            key, location = element.get("xmi:id"), FileLocation(self.file, element.line)
            if message := self.waiting.pop(key, None):
                with self.faults.catching():
                    yield self.layout.ranks[message.get("xmi:id")] if self.layout else 0, self._arrow(message)
            elif element.all("operand") or element.kind == "CombinedFragment":
                if depth >= MAX_DEPTH:
                    raise too_deep(location)
                yield from self._fragment(element, location, depth + 1)
            elif element.kind in ("InteractionUse", "InteractionOccurrence", "PartDecomposition"):
                if self.layout is None:
                    target = element.reference("refersTo")
                    name = self.by_id[target].get("name") if target in self.by_id else ""
                    yield 0, Ref(name or element.get("name"), location, target)
                elif key in self.layout.frames:
                    yield (
                        self.layout.rank_of(key),
                        Ref(element.get("name"), location, self.layout.targets.get(key)),
                    )

    def _fragment(self, element: Element, location: FileLocation, depth: int) -> Iterator[_Ranked]:
        key, operator = element.get("xmi:id"), element.get("interactionOperator") or "seq"
        bodies = [(operand, list(self._body(operand, depth))) for operand in element.all("operand")]
        ranks = [rank for _, body in bodies for rank, _ in body]
        inside = sum(isinstance(leaf, Arrow) for _, body in bodies for leaf in walk(item for _, item in body))
        if self.layout and self.layout.covered(key) > inside:
            self.diagram.notices.append(
                f"{cite([location])}: messages are drawn at the height of this fragment, but the export puts "
                "them outside it, and so they are counted. Check that it spans their lifelines."
            )
        if not ranks:
            if self.layout is None or key in self.layout.frames:
                self.empty.append(location)
            if self.layout or operator != "break" or not bodies:  # an empty `break` still exits its loop
                return
        operands = [
            Operand(
                _guard(operand, operator) or element.get("name") * (operator in ("loop", *_SEQUENTIAL)),
                FileLocation(self.file, operand.line),
                _in_order(body),
            )
            for operand, body in bodies
        ]
        if operator == "neg":
            self.diagram.notices.append(
                f"{cite([location])}: 'neg' shows what must not happen, and is left out."
            )
        elif operator in _SEQUENTIAL:
            for operand, (_, body) in zip(operands, bodies, strict=True):
                if operand.guard and body:  # the guard may hold a count or a probability
                    yield min(rank for rank, _ in body), Fragment("group", [operand])
                else:
                    yield from body
        elif operator in _KINDS:
            yield min(ranks, default=0), Fragment(operator, operands)
        else:
            self.faults.add(f"{quote(operator)} is no operator of UML. Choose one that is.", element.line)

    def _arrow(self, message: Element) -> Arrow:
        sender, receiver = (self._participant(message, end) for end in ("sendEvent", "receiveEvent"))
        sort, location = message.get("messageSort"), FileLocation(self.file, message.line)
        return Arrow(
            sender, receiver, sort == "reply", message.get("name"), location, sort.startswith("asynch")
        )

    def _participant(self, message: Element, end: str) -> str:
        """The name of the participant at one `end` of a message, which is `sendEvent` or `receiveEvent`.

        The open end of a lost or found message is taken as a gate.
        """
        event = self.by_id.get(message.reference(end))
        loose = message.get("messageKind") == ("found" if end == "sendEvent" else "lost")
        if loose or not message.reference(end) or (event and event.kind.endswith("Gate")):
            return LEFT_GATE
        names, actor = self._lifeline(event and self.by_id.get(event.reference("covered")))
        if not names:
            reason = f"the {end} of the message {quote(message.get('name'))} is on no named lifeline."
            raise fault(
                f"{reason} Attach it to one, or name the lifeline.", FileLocation(self.file, message.line)
            )
        name = f"{names[0]} (actor)" if actor and names[0] in self.modules else names[0]
        self.diagram.labels[name] = names[1:]
        if actor:
            self.diagram.actors.add(name)
        return name

    def _lifeline(self, lifeline: Element | None) -> tuple[list[str], bool]:
        """Return the lifeline's names, with the preferred one first, and whether it is an actor."""
        # The role that a lifeline stands for is the same in every interaction; its own name need not be.
        role = lifeline and self.by_id.get(lifeline.reference("represents"))
        kind = role and self.by_id.get(role.reference("type"))
        classifier = kind and self.by_id.get(kind.reference("classifier"))
        known = [element for element in (role, lifeline, kind, classifier) if element]
        names = [name for element in known if (name := plain_name(element.get("name")))]
        return names, any(element.kind == "Actor" for element in known)


def _guard(operand: Element, operator: str) -> str:
    """The guard of an operand as text, with its loop bounds written as they would be in PlantUML."""
    for guard in operand.all("guard"):
        text = _value(guard, "specification") or guard.get("name")
        least, most = _value(guard, "minint"), _value(guard, "maxint")
        if least in ("", "0") and most in ("1", "*", "-1"):  # the defaults that tools fill in
            return text
        if operator in _SEQUENTIAL and most not in ("", "*", "-1"):
            return f"loop {most} times" if least == most else f"loop {least or 0} to {most} times"
        if operator == "loop" and most and not guard.all("minint"):
            return f"{text}, up to {most} times"
        if operator == "loop" and (most or least not in ("", "0")):
            return f"{text} ({least or 0}, {'*' if most == '-1' else most or least})"
        return text
    return operand.get("name")


def _value(guard: Element, tag: str) -> str:
    """The text of the guard's child with this tag, or "" if there is none."""
    for value in guard.all(tag):
        return value.get("value") or value.get("body") or " ".join(body.text for body in value.all("body"))
    return ""
