"""XML as a tree with line numbers. No entity is resolved and nothing is fetched."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import ErrorString

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from archrel.errors import InputError

MAX_DEPTH = 200  # levels of nested elements
MAX_ELEMENTS = 2_000_000  # in one file
_XMI_ATTRIBUTE = re.compile(r"\{[^}]*(?:XMI|XMLSchema-instance)[^}]*\}", re.IGNORECASE)


@dataclass(eq=False, slots=True)
class Element:
    """An XML element. `tag` has no namespace, and XMI's attributes are `xmi:id`, `xmi:type` and so on."""

    tag: str
    attributes: dict[str, str]
    line: int
    children: list[Element] = field(default_factory=list)
    text: str = ""  # kept only for `body` elements

    @property
    def kind(self) -> str:
        """The element's UML type, such as `Interaction`."""
        return self.attributes.get("xmi:type", self.tag).rpartition(":")[2]

    def get(self, name: str) -> str:
        return self.attributes.get(name, "")

    def all(self, tag: str) -> list[Element]:
        return [child for child in self.children if child.tag == tag]

    def of_child(self, tag: str, name: str) -> str:
        """Return the attribute `name` of the first child with this tag, or "" if there is none."""
        return next((child.get(name) for child in self.all(tag)), "")

    def reference(self, name: str) -> str:
        """Return the id that the property `name` refers to. XMI writes it as an attribute or as a child."""
        written = self.get(name) or self.of_child(name, "xmi:idref") or self.of_child(name, "href")
        return next(iter(written.split()), "").rpartition("#")[2]

    def descendants(self) -> Iterator[Element]:
        waiting = [self]
        while waiting:
            element = waiting.pop()
            yield element
            waiting += reversed(element.children)


class _TreeBuilder:
    """Builds the tree from the parser's callbacks. `open` is the stack of unclosed elements."""

    def __init__(self, file: str) -> None:
        self.file, self.open = file, [Element("", {}, 1)]
        self.parser = DefusedXMLParser(target=self)
        self.expat = self.parser.parser

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        line = self.expat.CurrentLineNumber
        if len(self.open) > MAX_DEPTH:
            raise InputError(f"the XML nests more than {MAX_DEPTH} deep. Export less.", self.file, line)
        named = {_XMI_ATTRIBUTE.sub("xmi:", k) if k[0] == "{" else k: v for k, v in attributes.items()}
        element = Element(tag.rpartition("}")[2], named, line)
        self.open[-1].children.append(element)
        self.open.append(element)

    def data(self, text: str) -> None:
        if self.open[-1].tag == "body":
            self.open[-1].text += text

    def end(self, tag: str) -> None:
        self.open.pop()

    def close(self) -> None:
        """The parser calls this at the end. The tree is complete by then."""


def parse_xml(text: str, file: str) -> Element:
    """Return an element without a tag, whose child is the root of the document."""
    if text.count("<") - text.count("</") > MAX_ELEMENTS:
        raise InputError(f"the XML has over {MAX_ELEMENTS:,} elements. Export less.", file)
    builder = _TreeBuilder(file)
    # The text is decoded already, and a declaration after a blank line would be refused.
    text = re.sub(r"\A\s*+<\?xml\s[^>]*+>", lambda match: "\n" * match[0].count("\n"), text)
    try:
        builder.parser.feed(text)
        builder.parser.close()
    except DefusedXmlException:
        message = "the XML declares or uses an entity, which archrel never resolves. Remove the DOCTYPE."
        raise InputError(message, file, builder.expat.CurrentLineNumber) from None
    except ParseError as error:
        message = f"this is not well-formed XML ({ErrorString(error.code)}). Export the model again."
        raise InputError(message, file, error.position[0]) from None
    return builder.open[0]
