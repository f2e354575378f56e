"""Parses Mermaid sequence diagrams."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from archrel.design.readers.drawn import (
    Arrow,
    Builder,
    Diagram,
    Line,
    cite,
    fault,
    not_understood,
    plain_name,
)
from archrel.errors import quote

_TITLE = re.compile(r"\s*+(?:title|accTitle)(?:\s*+:|\s)\s*+(.+)", re.IGNORECASE)
# A semicolon ends a statement, unless it ends an entity code such as #59;
_STATEMENT = re.compile(r"(?:[#&]\w++;|[^;])++")
# In a sequence diagram, any other # opens a comment.
_COMMENT = re.compile(r"#(?!\w++;).*")
# The start of a probability, count or time, such as `[p=`.
_NUMERIC_SETTING = re.compile(r"[\[,]\s*+[pnt]\s*+=", re.IGNORECASE)
_OPEN_HEADS = (")", "//", "\\\\")  # the arrowheads of asynchronous messages
# A word and the rest of its line. If an arrow follows the word, it is a participant's name and no keyword.
_KEYWORD = re.compile(r"([a-z_]++)(?![\w.-])(?!\s*+(?:\(\))?(?:--?[->x)|/\\]|<<-))\s*+(.*)", re.IGNORECASE)
_NOTE = re.compile(r"(?:left of|right of|over)\s", re.IGNORECASE)
# What may follow a keyword of `_ABOUT_A_PARTICIPANT`: a name, and perhaps a colon with more text.
_ABOUT = re.compile(r"[^:>]++(?::.*)?")
_PARTICIPANT = re.compile(r"(?P<name>[^<>@]+?)(?:@\{(?P<config>[^}]*+)\})?(?:\s++as\s++(?P<label>.*))?", re.I)
_SETTING = re.compile(r"""\b(type|alias)["']?\s*+:\s*+["']?([^"',]*)""")
# A name may contain a hyphen, so the least ambiguous arrows are tried first. Otherwise `a-xray->>b` would be
# read as `a -x ray`.
_ARROWS = (
    re.compile(r"(?P<both><<)?(?P<shaft>--?)>>?"),
    re.compile(r"(?P<shaft>--?)(?:\|[/\\]|//|\\\\|\))"),
    re.compile(r"(?P<back>[/\\]\||//|\\\\)(?P<shaft>--?)"),
    re.compile(r"(?P<shaft>--?)[xX](?=[\s+-])"),
    re.compile(r"(?P<shaft>--?)[xX]"),
)
_NAME = re.compile(r"[^-+<>,][^<>,]*(?<![-+])")
# The kind of fragment that each keyword opens.
_BLOCKS = {"par_over": "par", "rect": "group", "box": "group"} | {
    kind: kind for kind in ("alt", "opt", "loop", "par", "break", "critical")
}
_BRANCHES = {"else": "alt", "and": "par", "option": "critical"}  # the kind of block that each belongs in
_ABOUT_A_PARTICIPANT = ("activate", "deactivate", "destroy", "link", "links", "properties", "details")


def statements(lines: Sequence[Line]) -> Iterator[Line]:
    """Yield the statements, without front matter, directives and comments.

    The first statement names the kind of diagram.
    """
    # Inside a construct of several lines, `opened` is its first line and `closing` is the mark that ends it.
    closing, opened, started = "", None, False
    inner_lines: list[str] = []  # the lines since `opened`
    for line in lines:
        text = line.text.strip()
        if closing:
            inner_lines.append(text)
            if text == closing or (closing != "---" and closing in text):
                closing = ""
                if opened and opened.text.lstrip().startswith(("participant", "actor")):
                    yield opened._replace(text=f"{opened.text.strip()} {', '.join(inner_lines)}")
                inner_lines = []
        elif text == "---" and not started:
            closing, opened = "---", line
        elif text.startswith("%%{") and "}%%" not in text:
            closing, opened = "}%%", line
        elif re.match(r"accDescr\s*+\{[^}]*+$|(?:participant|actor)\s[^@]*+@\{[^}]*+$", text):
            closing, opened = "}", line
        else:
            text = text.partition("}%%")[2] if text.startswith("%%{") else text
            text = text.partition("%%")[0].strip()
            skipped = text.startswith(("#", "accTitle", "accDescr"))
            for part in [] if skipped else _STATEMENT.findall(text):
                if part.strip():
                    started = True
                    yield line._replace(text=part.strip())
    if closing and opened:
        raise fault(f"{quote(opened.text.strip())} is never closed. Add its '{closing}'.", opened.location)


def kind_of(lines: Sequence[Line]) -> str:
    """The word that opens the diagram, in lower case."""
    first = next(statements(lines), None)
    return first.text.split()[0].lower() if first else ""


def titles(lines: Sequence[Line]) -> list[str]:
    """The diagram's title as a list of one, or an empty list."""
    return [plain_name(found[1]) for line in lines if (found := _TITLE.match(line.text))][:1]


def read_mermaid(lines: Sequence[Line]) -> Diagram:
    header, *body = statements([_uncommented(line) for line in lines])
    builder = Builder(header.location.file)
    kept = {line.location for line in body}
    hidden = [
        line.location
        for line in lines
        if line.location in kept and _NUMERIC_SETTING.search(line.text, len(_uncommented(line).text))
    ]
    if hidden:
        builder.diagram.notices.append(
            f"{cite(hidden)}: '#' opens a comment in Mermaid, so the figure after it is not read. "
            "For the sign itself write #35;"
        )
    for line in [header._replace(text=header.text[len("sequenceDiagram") :].strip()), *body]:
        with builder.faults.catching():
            if line.text and not _keyword(builder, line):
                _message(builder, line)
    return builder.finish()


def _uncommented(line: Line) -> Line:
    """The line without its `#` comment."""
    text = line.text.strip()
    # These lines may have a colour such as #eee before their closing mark, which must not be cut off.
    if text.startswith(("%%", "accDescr")) or "}%%" in text:
        return line
    if text.startswith(("participant", "actor")):
        # A label may be `C#` and a setting may be a colour, so here a comment needs a space before it.
        return line._replace(text=re.sub(r"\s#(?!\w++;).*", "", line.text))
    return line._replace(text=_COMMENT.sub("", line.text))


def _keyword(builder: Builder, line: Line) -> bool:
    """Read the line if it is a statement other than a message, and return whether it is one."""
    found = _KEYWORD.fullmatch(line.text)
    if not found:
        return False
    word, rest = found[1].lower(), found[2]
    if word == "create":
        return (
            _keyword(builder, line._replace(text=rest))
            if rest.lower().startswith(("part", "actor"))
            else False
        )
    if word in ("participant", "actor"):
        return _participant(builder, rest, word == "actor")
    if word in _BLOCKS:
        builder.begin(_BLOCKS[word], "" if _BLOCKS[word] == "group" else rest, line.location)
    elif word in _BRANCHES:
        if builder.open and builder.open[-1].kind != _BRANCHES[word]:
            message = f"{quote(word)} belongs in a block '{_BRANCHES[word]}'. Check the 'end' lines above it."
            raise fault(message, line.location)
        builder.branch(word, rest, line.location)
    elif word == "end" and rest.lower() in ("", *_BLOCKS):
        builder.end(line.location)
    elif word == "note":
        return _NOTE.match(rest) is not None
    elif word in _ABOUT_A_PARTICIPANT:
        return _ABOUT.fullmatch(rest) is not None
    else:
        return word == "title" or (word == "autonumber" and ">" not in rest)
    return True


def _participant(builder: Builder, text: str, actor: bool) -> bool:
    """Declare the participant that `text` describes, and return whether the text could be read."""
    found = _PARTICIPANT.fullmatch(" ".join(text.split()))
    if found:
        settings = dict(_SETTING.findall(found["config"] or ""))
        label = plain_name(found["label"] or settings.get("alias", ""))
        if "type" in settings:  # the type overrides the keyword `participant` or `actor`
            actor = settings["type"].strip().lower() == "actor"
        builder.declare(plain_name(found["name"]), label, actor=actor)
    return found is not None


def _message(builder: Builder, line: Line) -> None:
    head, colon, label = line.text.partition(":")
    arrow = next(filter(None, (pattern.search(head) for pattern in _ARROWS)), None)
    if arrow is None or not colon:
        raise not_understood(line, "a->>b: text")
    left = plain_name(head[: arrow.start()].strip().removesuffix("()"))
    right = plain_name(re.sub(r"^\s*+(?:\(\))?\s*+[+-]?", "", head[arrow.end() :]))
    if not (_NAME.fullmatch(left) and _NAME.fullmatch(right)):
        raise not_understood(line, "a->>b: text")
    parts = arrow.groupdict()
    if parts.get("both"):
        builder.exchange(left, right, label, line.location)
    else:
        sender, receiver = (right, left) if parts.get("back") else (left, right)
        asynchronous = arrow[0].strip("-") in _OPEN_HEADS
        builder.add(Arrow(sender, receiver, parts["shaft"] == "--", label, line.location, asynchronous))
