"""A precedence-climbing parser, from text to a postfix program.

Only the operators and functions listed here exist; nothing reaches `eval`.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple, NoReturn, TypeVar

from archrel.errors import InputError, quote, suggest
from archrel.units import SECONDS, find_unit

MAX_LENGTH = 10_000  # the limit on the characters of an expression
MAX_DEPTH = 100  # the limit on nesting, which keeps the recursive parser within Python's stack

T = TypeVar("T")

# The number of arguments that each function takes. None means two or more.
FUNCTIONS = {"exp": 1, "log": 1, "sqrt": 1, "abs": 1, "floor": 1, "ceil": 1, "min": None, "max": None}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_PRECEDENCE = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
_NOT, _SIGN = 3, 7  # the precedences of `not` and of a unary plus or minus
_KEYWORDS = ("and", "or", "not")
_SYNONYMS = {"**": "^", "ln": "log"}
_NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,6})?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{_NAME.pattern}|\*\*|[<>=!]=|\S")


class Instruction(NamedTuple):
    """One instruction of a postfix program: push a number, name or unit, or apply an operator.

    The kind `per` is a name right after `/`, which may be a unit, as in `2/h`. For the kind `apply`, `text`
    is the operator or function, and the unary minus is called `neg`.
    """

    kind: Literal["number", "name", "per", "unit", "apply"]
    text: str
    arity: int = 0


@dataclass(frozen=True)
class Expression:
    """A parsed expression. Two are equal if their postfix programs are, however they were written."""

    text: str = field(compare=False)
    program: tuple[Instruction, ...]

    @property
    def names(self) -> frozenset[str]:
        return frozenset(step.text for step in self.program if step.kind in ("name", "per"))

    def fold(self, leaf: Callable[[Instruction], T], apply: Callable[[str, list[T]], T]) -> T:
        """Run the program on values of any type.

        `leaf` gives the value of a number, name or unit, and `apply` gives that of an operator on its
        arguments.
        """
        stack: list[T] = []
        for step in self.program:
            if step.kind == "apply":
                stack[-step.arity :] = [apply(step.text, stack[-step.arity :])]
            else:
                stack.append(leaf(step))
        return stack[0]


def is_name(text: str) -> bool:
    """Whether `text` can stand as a name in an expression."""
    return _NAME.fullmatch(text) is not None and text.lower() not in _KEYWORDS


@lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{quote(text, 30)} is longer than {MAX_LENGTH:,} characters. Move parts of it into parameters."
        )
    return Expression(text, _Parser(text).whole())


class _Parser:
    """Parses one expression. A unit binds more tightly than any operator, so `1/200 h` is a rate."""

    def __init__(self, text: str) -> None:
        self.text = text
        words = _TOKEN.findall(text.replace("\N{MINUS SIGN}", "-"))
        # The tokens are reversed, so that the next one is the last. The empty string marks the end.
        self.tokens = ["", *(w.lower() if w.lower() in _KEYWORDS else w for w in reversed(words))]
        self.program: list[Instruction] = []

    def whole(self) -> tuple[Instruction, ...]:
        """Parse the whole text, and return its postfix program."""
        if self.tokens == [""]:
            raise InputError("the value is empty. Write a number.")
        self.expression(0, 0)
        if self.tokens[-1]:
            self.unexpected(self.tokens[-1])
        return tuple(self.program)

    def expression(self, precedence: int, depth: int) -> None:
        """Parse an operand and the binary operators after it that bind more tightly than `precedence`."""
        if depth > MAX_DEPTH:
            self.refuse(f"it nests more than {MAX_DEPTH} deep. Move parts of it into parameters.")
        self.operand(depth)
        compared = False
        while _PRECEDENCE.get(operator := _SYNONYMS.get(self.tokens[-1], self.tokens[-1]), 0) > precedence:
            self.tokens.pop()
            if compared and operator in COMPARISONS:
                self.refuse("comparisons do not chain. Write a < b and b < c.")
            compared = operator in COMPARISONS
            first = len(self.program)
            self.expression(_SIGN if operator == "^" else _PRECEDENCE[operator], depth + 1)
            if operator == "/" and self.program[first].kind == "name":
                self.program[first] = Instruction("per", self.program[first].text)
            self.apply(operator, 2)

    def operand(self, depth: int) -> None:
        token = self.tokens.pop()
        if token in ("-", "+", "not"):
            self.expression(_NOT if token == "not" else _SIGN, depth + 1)
            if token != "+":
                self.apply("neg" if token == "-" else token, 1)
            return
        if token == "(":
            self.expression(0, depth + 1)
            self.close()
        elif _NUMBER.fullmatch(token):
            self.program.append(Instruction("number", token.replace("_", "")))
        elif not is_name(token):
            self.unexpected(token)
        elif self.tokens[-1] == "(":
            self.call(_SYNONYMS.get(token.lower(), token.lower()), depth)
        else:
            self.program.append(Instruction("name", token))
        self.suffix()

    def suffix(self) -> None:
        """If a `%` or a unit follows the operand, multiply the operand by it."""
        if self.tokens[-1] == "%":
            self.program.append(Instruction("number", "0.01"))
        elif unit := find_unit(self.tokens[-1]):
            self.program.append(Instruction("unit", unit))
        else:
            return
        self.tokens.pop()
        self.apply("*", 2)

    def call(self, function: str, depth: int) -> None:
        if function not in FUNCTIONS:
            self.refuse(f"there is no function {quote(function)}. {suggest(function, FUNCTIONS)}")
        count = 0
        while count == 0 or self.tokens[-1] == ",":
            self.tokens.pop()
            self.expression(0, depth + 1)
            count += 1
        self.close()
        if (count == 1) != (FUNCTIONS[function] == 1):
            self.refuse(f"give {function} {'one argument' if count > 1 else 'two arguments or more'}.")
        self.apply(function, count)

    def close(self) -> None:
        if not self.tokens[-1]:
            self.refuse("a bracket is left open. Close it.")
        if (token := self.tokens.pop()) != ")":
            self.unexpected(token)

    def apply(self, operator: str, count: int) -> None:
        self.program.append(Instruction("apply", operator, count))

    def unexpected(self, token: str) -> NoReturn:
        if not token:
            self.refuse("it ends too early. Complete it.")
        if self.text.strip().lower().lstrip("+-") in (".nan", ".inf"):
            self.refuse("it is not finite. Write a finite number.")
        remedy = {
            ",": "Write decimals with a point, as in 0.7, and thousands without a separator.",
            "=": "Compare with ==.",
            "&": "Write 'and'.",
            "|": "Write 'or'.",
        }.get(token, "Write a number such as 1e-4, 1/3 or 99.9%, or arithmetic on parameters.")
        if is_name(token):
            remedy = f"Multiply with *, or use a unit of time: {' '.join(SECONDS)}."
        self.refuse(f"{quote(token)} is out of place. {remedy}")

    def refuse(self, reason: str) -> NoReturn:
        raise InputError(f"cannot read {quote(self.text)}: {reason}")
