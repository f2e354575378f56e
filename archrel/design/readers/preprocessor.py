"""PlantUML's preprocessor, as far as it decides which messages there are.

Local includes, macros, variables, procedures and plain conditions are worked out. Nothing is fetched. The
lines under any other condition or loop are marked, so that a message among them can be refused.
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

MAX_BYTES = 16 * 2**20
MAX_LINES = 300_000
MAX_NESTING = 30

_DIRECTIVE = re.compile(r"!\s*+(?:(?:unquoted|final)\s++)*+(end ?\w*+|\w*+)\s*+(.*)", re.IGNORECASE)
_START = re.compile(r"\s*+@startuml\b(.*)", re.IGNORECASE)
_PAUSE = re.compile(r"\s*+[@\\](pause|unpause|append)(?:uml)?\b(.*)", re.IGNORECASE)
_IGNORED = ("theme", "pragma", "log", "assert", "dump_memory", "option", "startsub", "endsub", "import")
_INCLUDES = ("include", "include_once", "include_many", "includeurl", "includesub", "includedef")


@dataclass
class _Condition:
    line: Line
    active: bool
    settled: bool  # an earlier branch was taken
    unresolved: str = ""


def numbered(text: str, file: str) -> list[Line]:
    lines = text.split("\n")
    if len(lines) > MAX_LINES:
        raise fault(f"the file has more than {MAX_LINES:,} lines. Split it.", FileLocation(file, MAX_LINES))
    return [Line(line, FileLocation(file, number)) for number, line in enumerate(lines, 1)]


def blocks(lines: Sequence[Line]) -> list[tuple[str, FileLocation, list[Line]]]:
    """What stands between each @startuml and its @enduml, with its name. Without them, all the lines."""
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
    """The statements, stripped, without comments and directives. Includes have the same `encoding`."""
    return _Preprocessor(notices, encoding).run(
        _uncommented(lines), (os.path.realpath(lines[0].location.file),) if lines else ()
    )


def _unpaused(lines: Iterable[Line]) -> Iterator[Line]:
    """Without what stands between @pause and @unpause, apart from the text after an @append."""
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
        self.included: set[tuple[str, str]] = set()
        self.lines = self.characters = 0

    def run(self, source: Iterable[Line], within: tuple[str, ...]) -> Iterator[Line]:
        """`within` holds the files and the procedures that are being expanded."""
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
                yield line  # it may be the text of a note
        if conditions:
            opening = conditions[-1].line
            raise fault(f"{quote(opening.text)} is never closed. Add its end.", opening.location)

    def _charge(self, line: Line, characters: int, depth: int) -> None:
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
        """None where it cannot be told."""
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
        if (body := self.macros.statements(line)) is not None:
            unresolved = line.unresolved or self.macros.unresolved_in(line.text.partition("(")[0])
            with self.macros.local_scope():
                yield from self.run(
                    (Line(text, line.location, unresolved) for text in body if text), (*within, "")
                )
        else:
            text = self.macros.expand(line.text, line).strip()
            head = text.partition(":")[0].partition("#")[0]  # a label or a colour may stay unknown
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
