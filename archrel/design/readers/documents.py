"""Finds the diagrams in a file, detects their notation, and selects the one that the user asked for."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from archrel.design.interaction import FileLocation
from archrel.design.readers import mermaid, plantuml
from archrel.design.readers.drawn import Diagram, DiagramEntry, Line, fold_name
from archrel.design.readers.preprocessor import MAX_BYTES, blocks, numbered
from archrel.errors import InputError, quote
from archrel.files.encodings import decode, marked_encoding
from archrel.files.io import read_bytes

MAX_XMI_BYTES = 64 * 2**20  # the limit on the size of an XMI file; text notations have the lower MAX_BYTES

_MARKDOWN = (".md", ".markdown", ".mdx", ".qmd", ".rmd")
_PLANTUML = (".puml", ".plantuml", ".pu", ".iuml", ".wsd")
# The opening line of a Markdown code fence, which may stand in a block quote or a list item.
_FENCE = re.compile(
    r"(?P<quote>[\s>]*+)(?:[-*]\s++)?(?P<mark>`{3,}+|~{3,}+|:{3,}+)\s*+\{?\.?(?P<language>[\w-]*+)[^`]*"
)
_HEADING = re.compile(r" {0,3}#{1,6}\s++(.*)")
_XML_ENCODING = re.compile(rb"""\s*+<\?xml[^>]{0,100}?encoding\s*+=\s*+["']([\w-]++)""")
# A line of PlantUML that suggests a class, component, use case, state or activity diagram.
_OTHER_DIAGRAM = re.compile(
    r"\s*+(?:(?:class|abstract|interface|enum|component|package|rectangle|usecase|state|node)\s++[\w\"\[]"
    r"|start\s*+$|[\[(][\w*])"
)


@dataclass(frozen=True)
class DiagramSource:
    """The unparsed text of one diagram, which need not be a sequence diagram."""

    notation: str  # mermaid or plantuml
    names: Sequence[str]  # its name, its title and the Markdown heading above it, where it has them
    location: FileLocation
    lines: Sequence[Line]
    encoding: str | None = None  # the encoding that the user gave, which applies to included files too

    def read(self) -> Diagram:
        if self.notation == "mermaid":
            return mermaid.read_mermaid(self.lines)
        return plantuml.read_plantuml(self.lines, self.location.file, self.encoding)

    def is_sequence(self, alone: bool) -> bool:
        """Whether this is a sequence diagram. `alone` says that its file has no other diagram.

        PlantUML does not declare the kind of a diagram, so one is ruled out only if it looks like another
        kind and fails to parse. A diagram that is alone is never ruled out, so that the user sees its errors.
        """
        if self.notation == "mermaid":
            return mermaid.kind_of(self.lines) == "sequencediagram"
        try:
            if not alone and any(_OTHER_DIAGRAM.match(line.text) for line in self.lines):
                self.read()
        except InputError:
            return False
        return True


def read_document(path: Path, notices: list[str], encoding: str | None) -> str:
    """Read and decode a diagram file. An XML declaration of the encoding is used if the file is not UTF-8."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError("this is a device or a pipe. Name a file.", path)
    data = read_bytes(path, MAX_XMI_BYTES)
    if (declared := _XML_ENCODING.match(data)) and not encoding and not marked_encoding(data):
        # UTF-8 is tried first, because editors save as UTF-8 without updating the declaration, and text in
        # another encoding is hardly ever valid UTF-8.
        for tried in ("utf-8", declared[1].decode()):
            try:
                data = codecs.BOM_UTF8 + data.decode(tried).encode()
                break
            except (LookupError, ValueError):
                continue
    return decode(data, path, notices, encoding=encoding)


def sequence_entries(path: Path, notices: list[str], encoding: str | None) -> list[DiagramEntry]:
    """The sequence diagrams of a file in any notation. It is an error if there is none."""
    text, file = read_document(path, notices, encoding), os.path.normpath(path)
    if text.lstrip().startswith("<") and path.suffix.lower() not in (*_MARKDOWN, *_PLANTUML):
        from archrel.design.readers.xmi import xmi_entries

        entries = xmi_entries(text, file)
    else:
        all_sources = sources(text, file, encoding)
        entries = [
            DiagramEntry(s.names, s.location, s.read)
            for s in all_sources
            if s.is_sequence(len(all_sources) == 1)
        ]
    if not entries:
        raise InputError(
            "it holds no sequence diagram. Give PlantUML (@startuml), Mermaid (sequenceDiagram), "
            "Markdown with either in a fence, or XMI with an interaction.",
            file,
        )
    return entries


def sources(text: str, file: str, encoding: str | None) -> list[DiagramSource]:
    """Split a PlantUML, Mermaid or Markdown file into its diagrams, of whatever kind."""
    if len(text) > MAX_BYTES:
        raise InputError(f"the file is over the limit of {MAX_BYTES >> 20} MiB. Split it.", file)
    lines, suffix = numbered(text, file), Path(file).suffix.lower()
    fenced = list(_fenced(lines, encoding)) if suffix not in _PLANTUML else []
    if fenced:
        return fenced
    if suffix in _PLANTUML or re.search(r"^[ \t]*+@startuml", text, re.MULTILINE | re.IGNORECASE):
        return list(_plantuml(lines, [], encoding))
    return [DiagramSource("mermaid", mermaid.titles(lines), lines[0].location, lines)]


def _plantuml(lines: Sequence[Line], headings: list[str], encoding: str | None) -> Iterator[DiagramSource]:
    for name, location, body in blocks(lines):
        yield DiagramSource(
            "plantuml", [*filter(None, [name]), *plantuml.titles(body), *headings], location, body, encoding
        )


def _fenced(lines: Sequence[Line], encoding: str | None) -> Iterator[DiagramSource]:
    """The diagrams in the code fences of a Markdown file. HTML comments of several lines are skipped."""
    heading: list[str] = []
    remaining = iter(lines)
    for line in remaining:
        fence = _FENCE.fullmatch(line.text)
        language = fence["language"].lower() if fence else ""
        if title := _HEADING.match(line.text):
            heading = [title[1].strip("# ")]
        elif line.text.lstrip().startswith("<!--") and "-->" not in line.text:
            next((hidden for hidden in remaining if "-->" in hidden.text), None)
        elif fence and (fence["mark"][0] != ":" or language == "mermaid"):
            body = []
            for inner in remaining:
                text = inner.text.lstrip("> \t") if ">" in fence["quote"] else inner.text
                if text.strip().startswith(fence["mark"]) and not text.strip().strip(fence["mark"][0]):
                    break
                body.append(inner._replace(text=text))
            if language == "mermaid":
                yield DiagramSource("mermaid", [*mermaid.titles(body), *heading], line.location, body)
            elif body and language in ("plantuml", "puml", "uml"):
                yield from _plantuml(body, heading, encoding)


def indices_named(choices: Sequence[DiagramEntry | DiagramSource], name: str) -> list[int]:
    """The indices of the diagrams that have this name, ignoring case and punctuation."""
    return [index for index, choice in enumerate(choices) if fold_name(name) in map(fold_name, choice.names)]


def choose(choices: Sequence[DiagramEntry | DiagramSource], wanted: str | None) -> int:
    """The index of the diagram whose title, heading or number (from 1) is `wanted`.

    If `wanted` is None, there must be only one diagram. Unless exactly one matches, the error lists the
    choices.
    """
    if wanted is None:
        matches = list(range(len(choices)))
    elif wanted.isascii() and wanted.isdigit() and len(wanted) < 10:
        matches = [int(wanted) - 1] if 1 <= int(wanted) <= len(choices) else []
    else:
        matches = indices_named(choices, wanted)
    if len(matches) == 1:
        return matches[0]
    shown = "; ".join(
        f"{number}: {quote(choice.names[0]) + ', ' if choice.names else ''}line {choice.location.line}"
        for number, choice in enumerate(choices[:20], 1)
    )
    which = "" if wanted is None else f" that {quote(wanted)} could mean"
    raise InputError(
        f"{choices[0].location.file} holds {len(matches) or 'no'} diagrams{which}. Choose by number or title, as in "
        f"{{path: {Path(choices[0].location.file).name}, diagram: 1}}. There are {shown}."
    )
