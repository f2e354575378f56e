"""Defines and expands the macros, variables and procedures of PlantUML's preprocessor."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from archrel.design.readers.drawn import Line, fault
from archrel.errors import quote

WORD = re.compile(r"\$?\w++")

_ASSIGNMENT = re.compile(r"!\s*+(?:(global|local)\s++)?(\$?\w++)\s*+(\??)=\s*+(.*)")
_SIGNATURE = re.compile(r"(\$?\w++)(?:\(((?:\"[^\"]*+\"|[^)])*+)\))?\s*+(.*)")
_ARGUMENT = re.compile(r"""(?:"[^"]*+"|\([^()]*+\)|[^,()])*+""")
_LITERAL = re.compile(r"""\s*+(?:"([^"]*+)"|'([^']*+)'|(-?[\d.]++)|%(true|false)\(\))\s*+""")
_MAX_OVERLOADS = 10  # the most earlier definitions of a name that are kept beside the latest


@dataclass(frozen=True)
class _Macro:
    """A macro or procedure. A variable is a macro with no parameters, whose body is its value."""

    parameters: dict[str, str | None] | None  # with their defaults; None if it is used without parentheses
    body: Sequence[str]


# What each local variable hides: the outer entries of its name in `Macros._known` and `Macros._unknown`.
# Either may be None.
_Shadowed = dict[str, tuple[list[_Macro] | None, str | None]]


class Macros:
    """The table of the macros, variables and procedures that are defined so far.

    Every expansion is reported to `charge(line, characters, depth)`, which raises an error if there is too
    much.
    """

    def __init__(self, charge: Callable[[Line, int, int], None]) -> None:
        self._charge = charge
        # The definitions of each name, latest first. A name has several if it is overloaded.
        self._known: dict[str, list[_Macro]] = {}
        # The names whose value could not be worked out, each with the directive that is the reason.
        self._unknown: dict[str, str] = {}
        self._scopes: list[_Shadowed] = []  # one for each procedure that is running

    @contextmanager
    def local_scope(self) -> Iterator[None]:
        """Enter the body of a procedure, which sees the global variables but not its caller's local ones."""
        caller = self._scopes[-1] if self._scopes else {}
        # A variable whose value is unknown stays visible. It could not be replaced by its value in an
        # argument, so the body may still hold its name.
        names = [name for name in caller if name not in self._unknown]
        self._swap(caller, names)
        callee: _Shadowed = {}
        self._scopes.append(callee)
        try:
            yield
        finally:
            self._swap(self._scopes.pop(), list(callee))
            self._swap(caller, names)

    def _swap(self, scope: _Shadowed, names: list[str]) -> None:
        """Exchange local variables with what they hide."""
        for name in names:
            known, unknown = scope[name]
            scope[name] = self._known.pop(name, None), self._unknown.pop(name, None)
            if known is not None:
                self._known[name] = known
            if unknown is not None:
                self._unknown[name] = unknown

    def __contains__(self, name: str) -> bool:
        return name in self._known

    def forget(self, name: str) -> None:
        self._known.pop(name, None)

    def unresolved_in(self, text: str) -> str:
        """The directive that makes the value of some name in the text unknown, or "" if there is none."""
        words = WORD.findall(text) if self._unknown else ()
        return next((self._unknown[word] for word in words if word in self._unknown), "")

    def value(self, text: str) -> str | None:
        """The value of a literal, or of a variable that holds one. None for any other expression."""
        if found := _LITERAL.fullmatch(text):
            return str(int(found[4] == "true")) if found[4] else found[1] or found[2] or found[3] or ""
        macro = next(iter(self._known.get(text.strip(), ())), None)
        return macro.body[0] if macro and macro.parameters is None and len(macro.body) == 1 else None

    def assign(self, line: Line, lines: Iterator[Line]) -> bool:
        """Carry out the line if it is an assignment, and return whether it is one."""
        found = _ASSIGNMENT.match(line.text)
        if not found:
            return False
        scope, name, unless_set, text = found.groups()
        depth = _bracket_balance(text) if text.startswith(("{", "[")) else 0
        while depth > 0 and (more := next(lines, None)):  # skip the rest of a JSON value of several lines
            depth += _bracket_balance(more.text)
        if not (unless_set and name in self):
            value = self.value(text)
            new = name not in self and name not in self._unknown
            if self._scopes and (scope == "local" or (new and scope != "global")):
                self._scopes[-1].setdefault(name, (self._known.get(name), self._unknown.get(name)))
            self._keep(
                name, _Macro(None, [value or ""]), line.unresolved or (line.text if value is None else "")
            )
        return True

    def define(self, word: str, rest: str, line: Line, lines: Iterator[Line]) -> None:
        """Define a macro, procedure or function. A body of several lines is consumed from `lines`.

        `word` is the directive, such as `define`, and `rest` is the text after it. A function that returns a
        value is not evaluated, so it is recorded as unknown.
        """
        found = _SIGNATURE.match(rest)
        if not found:
            raise fault(f"{quote(line.text)} names no macro. Give it a name.", line.location)
        body = [found[3]] if word == "define" or "!return" in found[3] else _body(word, line, lines)
        parts = [part.partition("=") for part in _arguments(f"{found[2] or ''})", 0)[0] if part.strip()]
        parameters = {name.strip(): unquoted(default) if equals else None for name, equals, default in parts}
        if word == "function" and any("!return" in part for part in body):
            self._keep(found[1], _Macro(None, []), line.text)
        else:
            self._keep(found[1], _Macro(None if found[2] is None else parameters, body), line.unresolved)

    def _keep(self, name: str, macro: _Macro, unresolved: str) -> None:
        """Store a definition. `unresolved` is the directive that makes its value unknown, or ""."""
        self._unknown.pop(name, None)
        if unresolved:
            self._unknown[name] = unresolved
        if macro.parameters is not None:
            self._known[name] = [macro, *self._known.get(name, [])[:_MAX_OVERLOADS]]
        elif unresolved:
            self.forget(name)
        else:
            self._known[name] = [macro]

    def statements(self, line: Line) -> Sequence[str] | None:
        """The lines that this line expands to, if the whole line is one call of a macro. Otherwise None."""
        first = WORD.match(line.text)
        call = self._call(first, line) if first else None
        return call[0] if call and call[1] == len(line.text) else None

    def expand(self, text: str, line: Line, active: tuple[str, ...] = ()) -> str:
        """Expand the macros in `text`, except those in `active`, which are being expanded already."""
        parts, done = [], 0
        for word in WORD.finditer(text) if self._known else ():
            if (
                word.start() >= done
                and word[0] not in active
                and (call := self._call(word, line, len(active)))
            ):
                parts += [text[done : word.start()], self.expand(" ".join(call[0]), line, (*active, word[0]))]
                done = call[1]
        return "".join(parts) + text[done:]

    def _call(self, word: re.Match[str], line: Line, depth: int = 0) -> tuple[Sequence[str], int] | None:
        """If `word` starts a call, return the macro's lines with the arguments filled in.

        Also return the position at which the call ends. If it starts no call, return None.
        """
        for macro in self._known.get(word[0], ()):
            size = sum(map(len, macro.body))
            if macro.parameters is None:
                self._charge(line, size, depth)
                return macro.body, word.end()
            if not word.string.startswith("(", word.end()):
                continue
            arguments, end = _arguments(word.string, word.end() + 1)
            self._charge(line, size + (end or len(word.string)) - word.end(), depth)
            if end and (values := _bind_arguments(macro.parameters, arguments)) is not None:
                # Variables are passed by value, since the body may define a local variable of the same name.
                values = {name: self._by_value(value) for name, value in values.items()}
                return [self._filled(part, values, line) for part in macro.body], end
        return None

    def _by_value(self, argument: str) -> str:
        known = self.value(argument) if argument in self else None
        return argument if known is None else known

    def _filled(self, text: str, values: dict[str, str], line: Line) -> str:
        """A line of a macro's body with its parameters replaced. `##` joins two words, and is removed."""
        self._charge(line, sum(len(values.get(word, "")) for word in WORD.findall(text)), 0)
        return WORD.sub(lambda word: values.get(word[0], word[0]), text).replace("##", "")


def _body(word: str, opening: Line, lines: Iterator[Line]) -> list[str]:
    """Consume and return the lines of a definition, up to its closing directive."""
    body: list[str] = []
    for line in lines:
        if re.match(rf"!\s*+end\s*+{word}", line.text, re.IGNORECASE):
            return body
        body.append(line.text)
    raise fault(f"{quote(opening.text)} is never closed. Add '!end{word}'.", opening.location)


def _bind_arguments(parameters: dict[str, str | None], arguments: list[str]) -> dict[str, str] | None:
    """The value of each parameter, or None if the arguments do not fit the parameters."""
    arguments = arguments if any(map(str.strip, arguments)) else []
    values = {name: default for name, default in parameters.items() if default is not None}
    for name, argument in zip(parameters, arguments, strict=False):
        keyword, equals, value = argument.partition("=")
        if equals and keyword.strip() in parameters:
            values[keyword.strip()] = unquoted(value)
        else:
            values[name] = unquoted(argument)
    return values if len(arguments) <= len(values) == len(parameters) else None


def _arguments(text: str, start: int) -> tuple[list[str], int]:
    """Split the arguments that begin at `start`, just after an opening parenthesis.

    Also return the position after the closing parenthesis, or 0 if there is none.
    """
    arguments = []
    while found := _ARGUMENT.match(text, start):
        arguments.append(found[0])
        start = found.end() + 1
        if not text.startswith(",", found.end()):
            return arguments, start if text.startswith(")", found.end()) else 0
    return arguments, 0


def unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


def _bracket_balance(text: str) -> int:
    return text.count("{") + text.count("[") - text.count("}") - text.count("]")
