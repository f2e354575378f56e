"""The part of PlantUML's preprocessor that decides which messages a diagram has.

Local includes, macros, variables, procedures and simple conditions are evaluated. Nothing is fetched from the
network. Lines under any other condition, or in a loop of the preprocessor, are marked as unresolved, so that
the parser can refuse a message among them.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from archrel.design.interaction import FileLocation
from archrel.design.readers.drawn import Line, cite, fault
from archrel.design.readers.macros import WORD, Macros, unquoted
from archrel.errors import quote
from archrel.files.io import read_text

# The limit on the size of a text file, and of a diagram with includes and macros expanded.
MAX_BYTES = 16 * 2**20
MAX_LINES = 300_000  # the limit on the lines of a text file, and of an expanded diagram
MAX_NESTING = 30  # the limit on the depth of includes, macros and conditions

_DIRECTIVE = re.compile(r"!\s*+(?:(?:unquoted|final)\s++)*+(end ?\w*+|\w*+)\s*+(.*)", re.IGNORECASE)
_START = re.compile(r"\s*+@startuml\b(.*)", re.IGNORECASE)
_PAUSE = re.compile(r"\s*+[@\\](pause|unpause|append)(?:uml)?\b(.*)", re.IGNORECASE)
_IGNORED = ("theme", "pragma", "log", "assert", "dump_memory", "option", "startsub", "endsub", "import")
_INCLUDES = ("include", "include_once", "include_many", "includeurl", "includesub", "includedef")


@dataclass
class _Condition:
    """An `!if`, or a loop of the preprocessor, whose closing directive has not been read yet."""

    line: Line
    active: bool  # the lines of the current branch are kept
    settled: bool  # a branch was certainly taken, so the later ones are not
    unresolved: str = ""  # the directive whose condition could not be evaluated, if any


def numbered(text: str, file: str) -> list[Line]:
    """Split the text into lines that know their location."""
    lines = text.split("\n")
    if len(lines) > MAX_LINES:
        raise fault(f"the file has more than {MAX_LINES:,} lines. Split it.", FileLocation(file, MAX_LINES))
    return [Line(line, FileLocation(file, number)) for number, line in enumerate(lines, 1)]


def blocks(lines: Sequence[Line]) -> list[tuple[str, FileLocation, list[Line]]]:
    """The name, location and lines of each diagram between @startuml and @enduml.

    A file without these markers is one diagram.
    """
    diagrams: list[tuple[str, FileLocation, list[Line]]] = []
    inside = False
    for line in lines:
        if start := _START.match(line.text):
            name = start[1].strip().removeprefix("(id=").strip('()" ')
            diagrams.append((name, line.location, []))
            inside = True
        elif line.text.strip().lower().startswith("@enduml"):
            inside = False
        elif inside:
            diagrams[-1][2].append(line)
    if inside:
        raise fault(
            "this @startuml has no @enduml. Add it, or check that the file is whole.", diagrams[-1][1]
        )
    return diagrams or [("", lines[0].location, list(lines))]


def preprocess(lines: Sequence[Line], notices: list[str], encoding: str | None) -> Iterator[Line]:
    """Yield the statements, stripped, without comments and directives. `encoding` is for includes."""
    return _Preprocessor(notices, encoding).run(
        _uncommented(lines), (os.path.realpath(lines[0].location.file),) if lines else ()
    )


def _unpaused(lines: Iterable[Line]) -> Iterator[Line]:
    """Drop the lines between @pause and @unpause, except for the text after an @append."""
    paused = False
    for line in lines:
        found = _PAUSE.match(line.text)
        if found and found[1].lower() == "append":
            yield line._replace(text=found[2])
        elif found:
            paused = found[1].lower() == "pause"
        elif not paused:
            yield line


def _uncommented(lines: Iterable[Line]) -> Iterator[Line]:
    """Drop comments and blank lines, and join a line that ends in a backslash to the next."""
    comment: Line | None = None
    joined: list[Line] = []
    for line in _unpaused(lines):
        text = line.text.strip()
        if comment is None and text.startswith("/'"):
            comment, text = line, text[2:]
        if comment is not None:
            if "'/" not in text:
                continue
            comment, text = None, text.partition("'/")[2].strip()
        if text.endswith("'/") and "/'" in text[:-2]:
            text = text[:-2].rpartition("/'")[0].strip()
        if text.endswith("\\") and not text.endswith("\\\\"):
            joined.append(line._replace(text=text[:-1]))
            continue
        text = "".join(part.text for part in joined) + text
        if text and not text.startswith("'"):
            yield (joined[0] if joined else line)._replace(text=text)
        joined = []
    if comment is not None:
        raise fault("the comment that opens here is never closed. Add its '/ mark.", comment.location)
    if joined:
        raise fault(
            "this line goes on with a backslash, but nothing follows. Remove it.", joined[-1].location
        )


class _Preprocessor:
    def __init__(self, notices: list[str], encoding: str | None) -> None:
        self.notices, self.encoding = notices, encoding
        self.macros = Macros(self._charge)
        self.included: set[tuple[str, str]] = set()  # the file and part of each include so far
        self.lines = self.characters = 0  # the amount of text that was processed, for the limits

    def run(self, source: Iterable[Line], within: tuple[str, ...]) -> Iterator[Line]:
        """Yield the statements of `source`, and carry out its directives.

        `within` has the path of each file that is being read, and "" for each procedure that is being
        expanded.
        """
        conditions: list[_Condition] = []
        lines = iter(source)
        for line in lines:
            self._charge(line, len(line.text), len(within))
            directive = _DIRECTIVE.match(line.text)
            word, rest = (directive[1].lower().replace(" ", ""), directive[2]) if directive else ("", "")
            if directive and self._condition(word, rest, line, conditions):
                continue
            if not all(condition.active for condition in conditions):
                continue
            line = line._replace(
                unresolved=next((c.unresolved for c in conditions if c.unresolved), line.unresolved)
            )
            if not directive:
                yield from self._statement(line, within)
            elif self.macros.assign(line, lines):
                continue
            elif word in _INCLUDES:
                yield from self._include(word, self.macros.expand(rest, line).strip(), line, within)
            elif word in ("define", "definelong", "procedure", "function"):
                self.macros.define(word, rest, line, lines)
            elif word == "undef":
                self.macros.forget(rest)
            elif word not in _IGNORED:
                yield line  # an unknown directive may be text in a note, so the parser decides
        if conditions:
            opening = conditions[-1].line
            raise fault(f"{quote(opening.text)} is never closed. Add its end.", opening.location)

    def _charge(self, line: Line, characters: int, depth: int) -> None:
        """Count a line and its characters, and refuse the diagram if it exceeds a limit."""
        self.lines += 1
        self.characters += characters
        if depth > MAX_NESTING:
            raise fault(
                f"includes, macros and conditions nest more than {MAX_NESTING} deep. Flatten them.",
                line.location,
            )
        if self.lines > MAX_LINES or self.characters > MAX_BYTES:
            raise fault(
                f"includes and macros expand past {MAX_LINES:,} lines or 16 MiB. Use fewer.", line.location
            )

    # Conditions

    def _condition(self, word: str, rest: str, line: Line, conditions: list[_Condition]) -> bool:
        """Update `conditions` if the directive opens, continues or closes one, and return whether it does."""
        if word in ("if", "ifdef", "ifndef", "while", "foreach"):
            conditions.append(_Condition(line, False, False))
            self._charge(line, 0, len(conditions))
        elif word not in ("else", "elseif", "endif", "endwhile", "endfor"):
            return False
        elif not conditions:
            raise fault(f"{quote(line.text)} has no opening line. Remove it.", line.location)
        elif word.startswith("end"):
            conditions.pop()
            return True
        condition = conditions[-1]
        holds = False if condition.settled else self._holds(word, rest, line)
        if holds is None:
            condition.unresolved = line.text
        condition.active, condition.settled = holds is not False, condition.settled or holds is True
        return True

    def _holds(self, word: str, test: str, line: Line) -> bool | None:
        """Whether the condition of a directive is true, or None if it cannot be evaluated."""
        if word == "else":
            return True
        if word in ("while", "foreach") or self.macros.unresolved_in(test):
            return None
        if word in ("ifdef", "ifndef"):
            return (test in self.macros) == (word == "ifdef") if WORD.fullmatch(test) else None
        test = test[1:-1] if test.startswith("(") and test.endswith(")") else test
        if found := re.fullmatch(r'(%not\()?%variable_exists\("(\$?\w+)"\)\)?', test):
            return (found[2] in self.macros) != bool(found[1])
        left, *comparison = re.split(r"([=!]=)", test, maxsplit=1)
        values = [self.macros.value(side) for side in (left, *comparison[1:])]
        if None in values:
            return None
        return (
            (values[0] == values[1]) == (comparison[0] == "==") if comparison else values[0] not in ("0", "")
        )

    # Statements

    def _statement(self, line: Line, within: tuple[str, ...]) -> Iterator[Line]:
        """Expand the macros in a line that is not a directive."""
        if (body := self.macros.statements(line)) is not None:
            unresolved = line.unresolved or self.macros.unresolved_in(line.text.partition("(")[0])
            with self.macros.local_scope():
                yield from self.run(
                    (Line(text, line.location, unresolved) for text in body if text), (*within, "")
                )
        else:
            text = self.macros.expand(line.text, line).strip()
            # Unknown names in a label or a colour are tolerated, so only the text before those is checked.
            head = text.partition(":")[0].partition("#")[0]
            yield Line(text, line.location, line.unresolved or self.macros.unresolved_in(head))

    # Includes

    def _include(self, word: str, target: str, line: Line, within: tuple[str, ...]) -> Iterator[Line]:
        name, _, part = unquoted(target).partition("!")
        path = os.path.normpath(os.path.join(os.path.dirname(line.location.file), name.replace("\\", "/")))
        remote = name.startswith(("<", "//", "\\\\")) or "://" in name
        if remote or not os.path.isfile(path):
            reason = "is not a local file, and is never fetched" if remote else "was not found"
            self.notices.append(
                f"{cite([line.location])}: the include {quote(target)} {reason}. It is taken to hold no message."
            )
            return
        key = os.path.realpath(path) + (part and f"!{part}")
        if key in within:
            raise fault(
                f"{quote(target)} includes itself, here or through other files. Remove one.", line.location
            )
        if word in ("include", "include_once") and (key, part) in self.included:
            self.notices.append(
                f"{cite([line.location])}: {quote(target)} is included once only, as in PlantUML. "
                "Use !include_many to repeat it."
            )
            return
        self.included.add((key, part))
        text = read_text(path, MAX_BYTES, self.notices, encoding=self.encoding)
        self.lines += text.count("\n") + 10
        self._charge(line, len(text), 0)
        chosen = _part(numbered(text, path), part, word == "includesub")
        if chosen is None:
            raise fault(
                f"{quote(name)} has no part {quote(part)}. Check the name after the '!'.", line.location
            )
        yield from self.run(
            (inner._replace(unresolved=line.unresolved) for inner in _uncommented(chosen)), (*within, key)
        )


def _part(lines: list[Line], part: str, sub: bool) -> list[Line] | None:
    """The lines that `!include file!part` selects, or None if the file has no such part.

    `part` is the name or the number (from 0) of a diagram, or "" for the first. With `sub`, it is the name of
    a `!startsub` section.
    """
    if not sub:
        found = enumerate(blocks(lines))
        return next((body for number, (name, _, body) in found if part in ("", name, str(number))), None)
    chosen, inside = [], False
    for line in lines:
        words = line.text.split()
        if words[:1] in (["!startsub"], ["!endsub"]):
            inside = words[1:] == [part]
        elif inside:
            chosen.append(line)
    return chosen or None
