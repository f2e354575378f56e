"""Parses PlantUML sequence diagrams."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from archrel.design.readers.activations import Activations
from archrel.design.readers.drawn import (
    LEFT_GATE,
    RIGHT_GATE,
    Arrow,
    Builder,
    Diagram,
    Line,
    Ref,
    cite,
    fault,
    not_understood,
    plain_name,
)
from archrel.design.readers.preprocessor import preprocess
from archrel.errors import quote


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE | re.VERBOSE)


_QUOTES = str.maketrans("\u201c\u201d\xab\xbb", '""""')  # typographic quotes count as plain ones
_CODE, _QUOTED = r"[\w.@]++", r'"[^"]++"'
_NAME = rf"(?:{_QUOTED}|{_CODE})"
_PARTICIPANT = rf"(?:{_QUOTED}\s*+as\s++{_CODE}|{_CODE}\s++as\s*+{_QUOTED}|{_NAME})"
_ANCHOR = r"(?:\{\w++\}\s*+)?"  # a mark such as {start}, between which PlantUML draws durations
_LINK = r"\[\[[^\[\]]*+\]\]"
# This follows a keyword. If an arrow comes next, even a mistyped one, the word is a participant's name.
_NO_ARROW = r"(?![\w.@])(?!\s*+(?:<-|-[->\[]|[=~.\u2013\u2014]++>|\u2192))"
_MESSAGE = _pattern(
    rf"""(?:&\s*+)? {_ANCHOR}
    (?: (?P<left>{_PARTICIPANT}) {_ANCHOR} (?:\s++[ox](?=[-</\\]))? | (?P<left_gate>[\[\]?])[ox]? )?? \s*+
    (?:\(\d++\))? (?P<back><<?_?|//?|\\\\?)?
    (?P<shaft>-++(?:\[[^\]]*+\]-*+)?|\[[^\]]*+\]-++)
    (?P<head>_?>>?|//?|\\\\?)? (?P<tip>[ox](?=[\]\[?]|\s++[\w"]))? (?:\(\d++\))? \s*+
    (?: (?P<right>{_PARTICIPANT}) (?P<more>(?:\s++&\s++{_NAME})*+) {_ANCHOR} | (?P<right_gate>[\[\]?]) )? \s*+
    (?P<life>(?:(?:\+\+|--|\*\*|!!)\s*+)*+) (?:\#\w++\s*+)? (?:<<[^>]*+>>\s*+)? (?:{_LINK}\s*+)?
    (?::(?P<label>.*))?"""
)
_STEREOTYPE = r"(?:<<(?:[^>]|>(?!>))*+>>+\s*+)"
_DECLARATION = _pattern(
    rf"""(?:create\s++)?
    (?P<kind>participant|actor|boundary|control|entity|database|collections|queue|create)\s++
    (?P<first>{_NAME}) \s*+ {_STEREOTYPE}? (?:as\s*+(?P<second>{_NAME}))? \s*+
    (?: {_STEREOTYPE} | (?:order\s++-?\d++ | \#\S++ | {_LINK} | \$?[^\W\d]\w*+ )\s*+ )*+ (?P<long>\[)?"""
)
_BLOCK = _pattern(
    rf"""(?:&\s*+)? (?P<word>alt|opt|loop|par2?|break|critical|group|partition|else|also|end)
    {_NO_ARROW} (?:\s*+\#\w++){{0,2}} \s*+ (?P<guard>.*)"""
)
_ACTIVATION = _pattern(
    rf"""(?P<word>activate|deactivate|destroy)(?:\s++{_NAME}(?:\s*+[\#$]?\w++)*+)?
    | {_NAME}\s*+(?P<sign>\+\+|--)(?:\s*+\#\w++)?"""
)
_RETURN = _pattern(r"(?:&\s*+)?return\b(.*)")
_REF = _pattern(rf"(?:&\s*+)?ref(?:\s*+\#\w++)?\s++over\s++(?:{_QUOTED}|{_LINK}|[^:])*+(?::(?P<text>.*))?")
_NOTE = _pattern(
    rf"""(?:[&/]\s*+)?(?:floating\s++)?[hr]?note\s*+{_STEREOTYPE}?(?:\#\w++\s++)?
    (?:(?:left|right|top|bottom|over|accross|across|on|as)\b|(?P<floating>"))
    (?:{_QUOTED}|{_LINK}|[\#;](?:back|line|text|header):|\w::\w|[^:])*+(?P<text>:.*)?"""
)
_MACRO_CALL = _pattern(r"([$%]?\w++)\s*+\(.*")
_OPEN_HEADS = (">>", "<<", "//", "\\\\")  # the arrowheads of asynchronous messages
_TITLE = _pattern(r"\s*+title(?:\s*+:|\s)\s*+(.+)")
# Statements of several lines that hold no message, as patterns of their first and last lines.
_MULTILINE = (
    (
        _pattern(r"(?:(?:left|right|center)\s++)?(?:title|header|footer|caption)"),
        r"end\s*+(?:title|header|footer|caption)",
    ),
    (_pattern(r"legend(?:\s++(?:left|right|top|bottom|center))*+"), r"end\s*+legend"),
    (_pattern(r"<style>(?!.*</style>).*"), r".*</style>"),
    (_pattern(r"sprite\s.*\{"), r"\}|end\s*+sprite"),
    (_pattern(r"sprite\s++\S++\s++<svg(?!.*</svg>).*"), r".*</svg>"),
)
# Statements of one line that affect only the picture.
_STYLING = _pattern(
    rf"""(?: skinparam(?:locked)? | skin | hide | show | scale | auto(?:number|newpage) | (?:ignore\s++)?newpage
        | (?:(?:left|right|center)\s++)?(?:header|footer) | title | caption | legend | mainframe | sprite
        | (?:end\s*+)?box | footbox | minwidth | rotate | allow_?mixing | url(?=\s++(?:of|for)\s) | page(?=\s++\d)
        | set(?=\s++\w*separator) | left\ to\ right | top\ to\ bottom ) {_NO_ARROW} .*
    | ==.*== | \.\.\..* | \u2026.* | \|\|\d*+\|++ | <style>.*
    | \{{\w++\}}\s*+<->\s*+\{{\w++\}}.*"""
)


def titles(lines: Sequence[Line]) -> list[str]:
    """The diagram's title as a list of one, or an empty list."""
    return [plain_name(found[1]) for line in lines if (found := _TITLE.match(line.text))][:1]


def statements(source: Sequence[Line], notices: list[str], encoding: str | None) -> Iterator[Line]:
    """Yield the preprocessed lines, without notes, titles and styling. A `ref` is joined into one line."""
    lines = (
        line._replace(text=line.text.translate(_QUOTES)) for line in preprocess(source, notices, encoding)
    )
    previous = ""
    for line in lines:
        text = line.text
        if note := _NOTE.fullmatch(text):
            if note["text"] is None and not note["floating"]:
                _multiline(line, lines, r"\}" if text.endswith("{") else r"end\s*+[hr]?note")
        elif (ref := _REF.fullmatch(text)) and ref["text"] is None:
            name = " ".join(_multiline(line, lines, r"end\s*+(?:ref)?"))
            yield line._replace(text=f"{text}: {name}")
        elif closing := next((end for start, end in _MULTILINE if start.fullmatch(text)), None):
            _multiline(line, lines, closing)
        elif text.count("{") > text.count("}") and (previous if text == "{" else text.lower()).startswith(
            "skinparam"
        ):
            _skip_skinparam(line, lines)
        elif text and (_MESSAGE.fullmatch(text) or not _STYLING.fullmatch(text)):
            yield line
        previous = text.lower()


def _skip_skinparam(opening: Line, lines: Iterator[Line]) -> None:
    """Consume the lines of a `skinparam` block, up to its closing brace."""
    depth = 1
    for line in lines:
        if _MESSAGE.fullmatch(line.text):
            break
        depth += line.text.count("{") - line.text.count("}")
        if depth <= 0:
            return
    raise fault(f"{quote(opening.text)} is never closed. Add its closing brace.", opening.location)


def _multiline(opening: Line, lines: Iterator[Line], closing: str) -> list[str]:
    """Consume the lines up to the one that matches `closing`, and return those before it."""
    inner_lines: list[str] = []
    for line in lines:
        if re.fullmatch(closing, line.text, re.IGNORECASE):
            return inner_lines
        inner_lines.append(line.text)
    raise fault(f"{quote(opening.text)} is never closed. Add the line that ends it.", opening.location)


def read_plantuml(source: Sequence[Line], file: str, encoding: str | None) -> Diagram:
    parser = _Parser(file)
    lines = statements(source, parser.diagram.notices, encoding)
    with parser.faults.catching():
        for line in lines:
            with parser.faults.catching():
                parser.read(line, lines)
        return parser.finish()
    parser.faults.check()
    raise AssertionError("a fault was caught, so check() raises")


class _Parser(Builder):
    def __init__(self, file: str) -> None:
        super().__init__(file)
        self.known: set[str] = set()  # the names of the participants so far
        self.activations = Activations()
        self.autoactivate = False

    def finish(self) -> Diagram:
        if self.open:  # PlantUML accepts this too
            locations = cite(fragment.operands[0].location for fragment in self.open)
            self.diagram.notices.append(
                f"{locations}: the block that opens here has no 'end', and is taken to run to the end of the diagram."
            )
            self.open.clear()
        return super().finish()

    def read(self, line: Line, lines: Iterator[Line]) -> None:
        """Read one statement. If it goes on over more lines, they are consumed from `lines`."""
        text = line.text
        block = _BLOCK.fullmatch(text)
        if block and not (block["word"] in self.known and _MESSAGE.fullmatch(text)):
            self._block(block["word"].lower(), block["guard"], _resolved(line))
        elif activation := _ACTIVATION.fullmatch(text):
            sign = {"activate": "++", "deactivate": "--"}.get(
                (activation["word"] or "").lower(), activation["sign"]
            )
            self.activations.change(sign)
        elif message := _MESSAGE.fullmatch(text):
            self._message(message, _resolved(line))
        elif declared := _DECLARATION.fullmatch(text):
            actor = declared["kind"].lower() == "actor" and bool(_resolved(line))
            self._participant(declared["first"], declared["second"], actor=actor)
            if declared["long"]:
                _multiline(line, lines, r"\]")
        elif answer := _RETURN.fullmatch(text):
            self._return(answer[1], _resolved(line))
        elif ref := _REF.fullmatch(text):
            name = re.sub(r"\[\[[^\s\[\]]*+([^\[\]]*+)\]\]", r"\1", ref["text"])
            self.add(Ref(plain_name(name), _resolved(line).location))
        elif switch := re.fullmatch(r"autoactivate\s*+(on|off)?", text, re.IGNORECASE):
            self.autoactivate = (switch[1] or "").lower() == "on"
        elif macro := _MACRO_CALL.fullmatch(text):
            raise fault(
                f"cannot read {quote(text)}, which may be a message: the macro {quote(macro[1])} is not defined "
                "in a local file. For C4 and other libraries, read the output of 'plantuml -preproc'.",
                line.location,
            )
        else:
            raise not_understood(_resolved(line), "a -> b: text")

    def _block(self, word: str, guard: str, line: Line) -> None:
        if word == "end":
            if re.match(r"[hr]?note$|ref$", guard):
                raise fault(f"{quote(line.text)} closes nothing. Remove it.", line.location)
            self.end(line.location)
            self.activations.end()
        elif word in ("else", "also"):
            self.branch(word, guard, line.location)
            self.activations.branch()
        else:
            kind = {"par2": "par", "partition": "group"}.get(word, word)
            self.activations.begin(kind)
            self.begin(kind, guard, line.location)

    def _participant(self, first: str, second: str | None = None, *, actor: bool = False) -> str:
        """Declare a participant, and return the name by which messages refer to it.

        That name is `a` in each of the forms `a`, `"Long name" as a` and `a as "Long name"`.
        """
        if second is None:
            code, label = plain_name(first), ""
        else:
            swapped = second.startswith('"') and not first.startswith('"')
            code, label = map(plain_name, (first, second) if swapped else (second, first))
        self.known.add(code)
        self.declare(code, label, actor=actor)
        return code

    def _end_of_arrow(self, text: str | None, gate: str) -> str:
        """The participant at one end of an arrow, or `gate` if none is written there."""
        if text is None:
            return gate
        parts = re.fullmatch(rf"({_NAME})(?:\s*+as\s*+({_NAME}))?", text, re.IGNORECASE)
        assert parts is not None
        return self._participant(parts[1], parts[2])

    def _message(self, match: re.Match[str], line: Line) -> None:
        pointed = match["head"] or match["back"] or (match["tip"] or "").lower() == "x"
        if not pointed or not (match["left"] or match["right"]):
            raise not_understood(line, "a -> b: text")
        left = self._end_of_arrow(match["left"], RIGHT_GATE if match["left_gate"] == "]" else LEFT_GATE)
        right = self._end_of_arrow(match["right"], LEFT_GATE if match["right_gate"] == "[" else RIGHT_GATE)
        others = [self._participant(name) for name in re.findall(_NAME, match["more"] or "")]
        shaft, label = match["shaft"].lower(), match["label"] or ""
        dotted = re.sub(r"\[.*\]", "", shaft) != "-" or "dashed" in shaft or "dotted" in shaft
        backward = match["back"] and not match["head"]
        asynchronous = (match["head"] or match["back"] or "").strip("_") in _OPEN_HEADS
        for other in (right, *others):
            sender, receiver = (other, left) if backward else (left, other)
            arrow = self.activations.last = Arrow(
                sender, receiver, dotted, label, line.location, asynchronous
            )
            if "hidden" in shaft:
                continue
            if match["back"] and match["head"]:
                self.exchange(left, other, label, line.location)
            else:
                self._send(arrow)
        signs = re.findall(r"\S\S", match["life"])
        if self.autoactivate and not signs and (match["tip"] or "").lower() != "x":
            signs = ["--" if dotted else "++"]
        for sign in signs:
            self.activations.change(sign)

    def _send(self, arrow: Arrow) -> None:
        self.add(arrow)
        self.activations.send(arrow)

    def _return(self, label: str, line: Line) -> None:
        call = self.activations.answer()
        if call is None:
            raise fault(
                "'return' has no message to answer. Remove it, or draw the call above it.", line.location
            )
        self._send(Arrow(call.receiver, call.sender, True, label, line.location))


def _resolved(line: Line) -> Line:
    """Return the line, or refuse it if it depends on a directive that the preprocessor could not evaluate."""
    if line.unresolved:
        raise fault(
            f"{quote(line.text)} depends on {quote(line.unresolved)}, which archrel cannot work out. "
            "Write the line out, or read the output of 'plantuml -preproc'.",
            line.location,
        )
    return line
