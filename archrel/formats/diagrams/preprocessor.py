"""PlantUML's preprocessor, as far as it decides which messages there are.

Local includes, macros, variables, procedures and plain conditions are worked out. Nothing is fetched. The
lines under any other condition or loop are marked, so that a message among them can be refused.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from archrel.errors import quote
from archrel.formats.diagrams.drawn import Line, fault, located
from archrel.formats.files import read_text
from archrel.usage.interaction import Place

MAX_BYTES = 16 * 2**20
MAX_LINES = 300_000
MAX_NESTING = 30

_DIRECTIVE = re.compile(r"!\s*+(?:(?:unquoted|final)\s++)*+(end ?\w*+|\w*+)\s*+(.*)", re.IGNORECASE)
_ASSIGNMENT = re.compile(r"!\s*+(?:(?:global|local)\s++)?(\$?\w++)\s*+(\??)=\s*+(.*)")
_SIGNATURE = re.compile(r"(\$?\w++)(?:\(((?:\"[^\"]*+\"|[^)])*+)\))?\s*+(.*)")
_WORD = re.compile(r"\$?\w++")
_ARGUMENT = re.compile(r"""(?:"[^"]*+"|\([^()]*+\)|[^,()])*+""")
_LITERAL = re.compile(r"""\s*+(?:"([^"]*+)"|'([^']*+)'|(-?[\d.]++)|%(true|false)\(\))\s*+""")
_START = re.compile(r"\s*+@startuml\b(.*)", re.IGNORECASE)
_HARMLESS = ("theme", "pragma", "log", "assert", "dump_memory", "option", "startsub", "endsub", "import")
_INCLUDES = ("include", "include_once", "include_many", "includeurl", "includesub", "includedef")


@dataclass(frozen=True)
class _Macro:
    parameters: dict[str, str] | None  # with their defaults; None if it takes no brackets
    body: Sequence[str]


@dataclass
class _Condition:
    line: Line
    active: bool
    settled: bool  # an earlier branch was taken
    doubt: str = ""


def numbered(text: str, file: str) -> list[Line]:
    lines = text.split("\n")
    if len(lines) > MAX_LINES:
        raise fault(f"the file has more than {MAX_LINES:,} lines. Split it.", Place(file, MAX_LINES))
    return [Line(line, Place(file, number)) for number, line in enumerate(lines, 1)]


def blocks(lines: Sequence[Line]) -> list[tuple[str, Place, list[Line]]]:
    """What stands between each @startuml and its @enduml, with its name. Without them, all the lines."""
    found: list[tuple[str, Place, list[Line]]] = []
    inside = False
    for line in lines:
        if start := _START.match(line.text):
            name = start[1].strip().removeprefix("(id=").strip('()" ')
            found.append((name, line.place, []))
            inside = True
        elif line.text.strip().lower().startswith("@enduml"):
            inside = False
        elif inside:
            found[-1][2].append(line)
    if inside:
        raise fault("this @startuml has no @enduml. Add it, or check that the file is whole.", found[-1][1])
    return found or [("", lines[0].place, list(lines))]


def preprocess(lines: Sequence[Line], notices: list[str]) -> Iterator[Line]:
    """The statements, stripped, without comments and directives."""
    return _Preprocessor(notices).run(
        _uncommented(lines), (os.path.realpath(lines[0].place.file),) if lines else ()
    )


def _uncommented(lines: Iterable[Line]) -> Iterator[Line]:
    comment: Line | None = None
    joined: list[Line] = []
    for line in lines:
        text = line.text.strip()
        if comment is None and text.startswith("/'"):
            comment, text = line, text[2:]
        if comment is not None:
            if "'/" not in text:
                continue
            comment, text = None, text.partition("'/")[2].strip()
        if text.endswith("'/") and "/'" in text[:-2]:
            text = text[:-2].rpartition("/'")[0].strip()
        if not joined and (not text or text.startswith("'")):
            continue
        if text.endswith("\\") and not text.endswith("\\\\"):
            joined.append(line._replace(text=text[:-1]))
            continue
        yield (joined[0] if joined else line)._replace(text="".join(part.text for part in joined) + text)
        joined = []
    if comment is not None:
        raise fault("the comment that opens here is never closed. Add its '/ mark.", comment.place)
    yield from joined


class _Preprocessor:
    def __init__(self, notices: list[str]) -> None:
        self.notices = notices
        self.macros: dict[str, _Macro] = {}
        self.unsure: dict[str, str] = {}  # the macros that were defined under a condition in doubt
        self.included: set[tuple[str, str]] = set()
        self.lines = self.characters = 0

    def run(self, source: Iterable[Line], within: tuple[str, ...]) -> Iterator[Line]:
        """`within` holds the files and the procedures that are being expanded."""
        conditions: list[_Condition] = []
        lines = iter(source)
        for line in lines:
            self._spend(line, len(within))
            found = _DIRECTIVE.match(line.text)
            word, rest = (found[1].lower().replace(" ", ""), found[2]) if found else ("", "")
            if found and self._condition(word, rest, line, conditions):
                continue
            if not all(condition.active for condition in conditions):
                continue
            line = line._replace(doubt=next((c.doubt for c in conditions if c.doubt), line.doubt))
            if not found:
                yield from self._statement(line, within)
            elif assigned := _ASSIGNMENT.match(line.text):
                self._assign(assigned, line, lines)
            elif word in _INCLUDES:
                yield from self._include(word, self._expand(rest, line).strip(), line, within)
            elif word in ("define", "definelong", "procedure", "function"):
                self._define(word, rest, line, lines)
            elif word == "undef":
                self.macros.pop(rest, None)
            elif word not in _HARMLESS:
                yield line  # it may be the text of a note
        if conditions:
            opening = conditions[-1].line
            raise fault(f"{quote(opening.text)} is never closed. Add its end.", opening.place)

    def _spend(self, line: Line, depth: int = 0) -> None:
        self.lines += 1
        self.characters += len(line.text)
        if depth > MAX_NESTING:
            raise fault(f"includes and macros nest more than {MAX_NESTING} deep. Flatten them.", line.place)
        if self.lines > MAX_LINES or self.characters > MAX_BYTES:
            raise fault(
                f"includes and macros expand past {MAX_LINES:,} lines or 16 MiB. Use fewer.", line.place
            )

    # Conditions

    def _condition(self, word: str, rest: str, line: Line, conditions: list[_Condition]) -> bool:
        if word in ("if", "ifdef", "ifndef", "while", "foreach"):
            conditions.append(_Condition(line, False, False))
            self._spend(line, len(conditions))
        elif word not in ("else", "elseif", "endif", "endwhile", "endfor"):
            return False
        elif not conditions:
            raise fault(f"{quote(line.text)} has no opening line. Remove it.", line.place)
        elif word.startswith("end"):
            conditions.pop()
            return True
        condition = conditions[-1]
        holds = False if condition.settled else self._holds(word, rest, line)
        if holds is None:
            condition.doubt = line.text
        condition.active, condition.settled = holds is not False, condition.settled or holds is True
        return True

    def _holds(self, word: str, test: str, line: Line) -> bool | None:
        """None where it cannot be told."""
        if word == "else":
            return True
        if word in ("while", "foreach") or self._doubt(test):
            return None
        if word in ("ifdef", "ifndef"):
            return (test in self.macros) == (word == "ifdef") if _WORD.fullmatch(test) else None
        test = test[1:-1] if test.startswith("(") and test.endswith(")") else test
        if found := re.fullmatch(r'(%not\()?%variable_exists\("(\$?\w+)"\)\)?', test):
            return (found[2] in self.macros) != bool(found[1])
        left, *comparison = re.split(r"([=!]=)", test, maxsplit=1)
        values = [self._value(side) for side in (left, *comparison[1:])]
        if None in values:
            return None
        return (
            (values[0] == values[1]) == (comparison[0] == "==") if comparison else values[0] not in ("0", "")
        )

    def _value(self, text: str) -> str | None:
        """Of a literal, or of a variable that was given one."""
        if found := _LITERAL.fullmatch(text):
            return str(int(found[4] == "true")) if found[4] else found[1] or found[2] or found[3] or ""
        macro = self.macros.get(text.strip())
        return macro.body[0] if macro and macro.parameters is None and len(macro.body) == 1 else None

    def _doubt(self, text: str) -> str:
        words = _WORD.findall(text) if self.unsure else ()
        return next((self.unsure[word] for word in words if word in self.unsure), "")

    # Macros

    def _assign(self, found: re.Match[str], line: Line, lines: Iterator[Line]) -> None:
        name, unless_set, text = found.groups()
        depth = _depth(text) if text.startswith(("{", "[")) else 0
        while depth > 0 and (more := next(lines, None)):  # JSON over several lines
            depth += _depth(more.text)
        if not (unless_set and name in self.macros):
            value = self._value(text)
            self._keep(name, _Macro(None, [value or ""]), line.doubt or (line.text if value is None else ""))

    def _define(self, word: str, rest: str, line: Line, lines: Iterator[Line]) -> None:
        found = _SIGNATURE.match(rest)
        if not found:
            raise fault(f"{quote(line.text)} names no macro. Give it a name.", line.place)
        body = [found[3]] if word == "define" else []
        while word != "define" and "!return" not in found[3]:
            inner = next(lines, None)
            if inner is None:
                raise fault(f"{quote(line.text)} is never closed. Add '!end{word}'.", line.place)
            if re.match(rf"!\s*+end\s*+{word}", inner.text, re.IGNORECASE):
                break
            body.append(inner.text)
        parts = [part.partition("=") for part in _arguments(f"{found[2] or ''})", 0)[0]]
        parameters = {name.strip(): _unquoted(default) for name, _, default in parts if name.strip()}
        if word == "function":
            self._keep(found[1], _Macro(None, []), line.text)
        else:
            self._keep(found[1], _Macro(None if found[2] is None else parameters, body), line.doubt)

    def _keep(self, name: str, macro: _Macro, doubt: str) -> None:
        if doubt:
            self.unsure[name] = doubt
        else:
            self.unsure.pop(name, None)
        if doubt and macro.parameters is None:
            self.macros.pop(name, None)
        else:
            self.macros[name] = macro

    def _statement(self, line: Line, within: tuple[str, ...]) -> Iterator[Line]:
        first = _WORD.match(line.text)
        macro = self.macros.get(first[0]) if first else None
        call = self._call(macro, line.text, first.end()) if macro and first else None
        if first and call and call[1] == len(line.text):
            doubt = line.doubt or self.unsure.get(first[0], "")
            yield from self.run((Line(text, line.place, doubt) for text in call[0] if text), (*within, ""))
        else:
            text = self._expand(line.text, line)
            yield Line(
                text.strip(), line.place, line.doubt or self._doubt(text.partition(":")[0].partition("#")[0])
            )

    def _expand(self, text: str, line: Line, active: tuple[str, ...] = ()) -> str:
        parts, done = [], 0
        for word in _WORD.finditer(text) if self.macros else ():
            macro = self.macros.get(word[0])
            if macro is None or word.start() < done or word[0] in active:
                continue
            self._spend(line._replace(text=text), len(active))
            if call := self._call(macro, text, word.end()):
                body = " ".join(call[0])
                self._spend(line._replace(text=body))
                parts += [text[done : word.start()], self._expand(body, line, (*active, word[0]))]
                done = call[1]
        return "".join(parts) + text[done:]

    def _call(self, macro: _Macro, text: str, start: int) -> tuple[Sequence[str], int] | None:
        """The macro's lines with its arguments in place, and where the call ends."""
        if macro.parameters is None:
            return macro.body, start
        arguments, end = _arguments(text, start + 1) if text.startswith("(", start) else ([], 0)
        if not end:
            return None
        values = dict(macro.parameters)
        for name, argument in zip(macro.parameters, arguments, strict=False):
            keyword, equals, value = argument.partition("=")
            if equals and keyword.strip() in values:
                values[keyword.strip()] = _unquoted(value)
            elif argument.strip():  # a procedure's argument is a string; that of a !define is text as typed
                values[name] = _unquoted(argument) if name.startswith("$") else argument.strip()
        if sum(map(len, macro.body)) * max(map(len, values.values()), default=0) > 16 * MAX_BYTES:
            return None
        return [
            _WORD.sub(lambda w: values.get(w[0], w[0]), part).replace("##", "") for part in macro.body
        ], end

    # Includes

    def _include(self, word: str, target: str, line: Line, within: tuple[str, ...]) -> Iterator[Line]:
        name, _, part = _unquoted(target).partition("!")
        path = os.path.normpath(os.path.join(os.path.dirname(line.place.file), name.replace("\\", "/")))
        remote = name.startswith(("<", "//", "\\\\")) or "://" in name
        if remote or not os.path.isfile(path):
            reason = "is not a local file, and is never fetched" if remote else "was not found"
            self.notices.append(
                f"{located([line.place])}: the include {quote(target)} {reason}. It is taken to hold no message."
            )
            return
        key = os.path.realpath(path) + (part and f"!{part}")
        if key in within:
            raise fault(
                f"{quote(target)} includes itself, here or through other files. Remove one.", line.place
            )
        if word in ("include", "include_once") and (key, part) in self.included:
            self.notices.append(
                f"{located([line.place])}: {quote(target)} is included once only, as in PlantUML. "
                "Use !include_many to repeat it."
            )
            return
        self.included.add((key, part))
        text = read_text(path, MAX_BYTES, self.notices)
        self.lines += text.count("\n") + 10
        self._spend(line._replace(text=text))
        chosen = _part(numbered(text, path), part, word == "includesub")
        if chosen is None:
            raise fault(f"{quote(name)} has no part {quote(part)}. Check the name after the '!'.", line.place)
        yield from self.run(
            (inner._replace(doubt=line.doubt) for inner in _uncommented(chosen)), (*within, key)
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


def _arguments(text: str, start: int) -> tuple[list[str], int]:
    """From just after an opening bracket: the arguments, and the place after the closing one, or 0."""
    arguments = []
    while found := _ARGUMENT.match(text, start):
        arguments.append(found[0])
        start = found.end() + 1
        if not text.startswith(",", found.end()):
            return arguments, start if text.startswith(")", found.end()) else 0
    return arguments, 0


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


def _depth(text: str) -> int:
    return text.count("{") + text.count("[") - text.count("}") - text.count("]")
