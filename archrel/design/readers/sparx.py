"""What only the extension of an Enterprise Architect export says.

The standard part puts all the diagrams of a package into one interaction, in no useful order. The
extension says which diagram each message is on, its number there, and where the frames are drawn.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from archrel.files.xml_tree import Element


@dataclass
class DiagramLayout:
    """One sequence diagram. Every key is an element's id, and heights grow downwards."""

    key: str
    name: str
    line: int
    frames: dict[str, tuple[int, int]]  # top and bottom
    targets: dict[str, str]  # the diagram that a ref stands for
    ranks: dict[str, int] = field(default_factory=dict)
    heights: dict[str, int] = field(default_factory=dict)

    def rank_of(self, frame: str) -> float:
        """Between the last message above the frame and the next."""
        top = self.frames[frame][0]
        above = [self.ranks[message] for message, height in self.heights.items() if height < top]
        return max(above, default=0) + top / (top + 1000)

    def covered(self, frame: str) -> int:
        """How many messages are drawn at the height of the frame."""
        top, bottom = self.frames.get(frame, (0, 0))
        return sum(top < height < bottom for height in self.heights.values())


def diagram_layouts(extension: Element) -> list[DiagramLayout]:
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
    """From text such as `Left=190;Top=301;`. Some heights are written as negative."""
    found = re.search(rf"{name}=-?([0-9]{{1,9}})", settings)
    return int(found[1]) if found else 0
