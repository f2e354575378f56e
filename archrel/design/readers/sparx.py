"""Reads the order of messages from the extension in an XMI export of Sparx Enterprise Architect.

The standard part of the export puts all the diagrams of a package into one interaction, in no useful order.
Only the extension says which diagram each message is on, its sequence number there, and where the frames of
fragments and refs are drawn.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from archrel.files.xml_tree import Element


@dataclass
class DiagramLayout:
    """Where the elements of one sequence diagram are drawn.

    The dictionaries are keyed by an element's XMI id. A height is a y coordinate, which grows downwards.
    """

    key: str
    name: str
    line: int
    frames: dict[str, tuple[int, int]]  # the heights of each frame's top and bottom
    targets: dict[str, str]  # the key of the diagram that each ref stands for
    ranks: dict[str, int] = field(default_factory=dict)  # each message's sequence number
    heights: dict[str, int] = field(default_factory=dict)  # the height at which each message starts

    def rank_of(self, frame: str) -> float:
        """A rank that sorts the frame after the messages above it and before the next one."""
        top = self.frames[frame][0]
        above = [self.ranks[message] for message, height in self.heights.items() if height < top]
        # The fraction is below 1 and grows with `top`, which orders the frames between the same two messages.
        return max(above, default=0) + top / (top + 1000)

    def covered(self, frame: str) -> int:
        """How many messages are drawn at the height of the frame."""
        top, bottom = self.frames.get(frame, (0, 0))
        return sum(top < height < bottom for height in self.heights.values())


def diagram_layouts(extension: Element) -> list[DiagramLayout]:
    """The layout of each diagram in the extension that has sequence messages."""

    def listed(group: str) -> list[Element]:
        return [element for holder in extension.all(group) for element in holder.children]

    targets = {e.get("xmi:idref"): e.of_child("extendedProperties", "diagram") for e in listed("elements")}
    by_key = {}
    for diagram in listed("diagrams"):
        frames = {
            shape.get("subject"): (_number(geometry, "Top"), _number(geometry, "Bottom"))
            for holder in diagram.all("elements")
            for shape in holder.children
            if "Top=" in (geometry := shape.get("geometry"))
        }
        key = diagram.get("xmi:id")
        by_key[key] = DiagramLayout(
            key, diagram.of_child("properties", "name"), diagram.line, frames, targets
        )
    for connector in listed("connectors"):
        if connector.of_child("properties", "ea_type") == "Sequence":
            message, key = connector.get("xmi:idref"), connector.of_child("extendedProperties", "diagram")
            layout = by_key.setdefault(key, DiagramLayout(key, "", connector.line, {}, targets))
            layout.ranks[message] = _number(f"={connector.of_child('appearance', 'seqno')}", "")
            layout.heights[message] = _number(
                connector.of_child("extendedProperties", "sequence_points"), "PtStartY"
            )
    return [layout for layout in by_key.values() if layout.ranks]


def _number(settings: str, name: str) -> int:
    """The value of `name` in text such as `Left=190;Top=301;`, or 0 if it is missing.

    The sign is dropped, because some heights are written as negative numbers.
    """
    found = re.search(rf"{name}=-?([0-9]{{1,9}})", settings)
    return int(found[1]) if found else 0
