"""Formulas as text that SymPy reads back whatever the names, and as LaTeX."""

from __future__ import annotations

import builtins
import keyword
import re
from collections.abc import Mapping
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from archrel.analysis.formula.terms import JUMPS, bits
from archrel.errors import printable

LONG_BITS = 64  # a fraction with longer integers reads better as a decimal

_TAKEN = frozenset([*keyword.kwlist, *dir(builtins), *dir(sympy)])
_PRECISION = 120
_MOST_EXACT_POWER = 100
_DEEPEST, _WIDEST = 120, 800
_LATEX_ESCAPES = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
}


def spelling(name: str) -> str:
    """The name itself, or `Symbol('beta')` where SymPy would read it as something else or not at all."""
    plain = re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name not in _TAKEN
    return name if plain else f"Symbol({name!r})"


class _Text(StrPrinter):  # type: ignore[misc]
    def _print_Symbol(self, symbol: Any) -> str:
        return spelling(symbol.name)


def parses(expression: Any) -> bool:
    """Whether it is within what Python's parser, and so SymPy's, takes in depth and in terms side by side."""
    level, depth, width = {expression}, 0, 0
    while level:
        depth, width = depth + 1, width + max(len(part.args) for part in level)
        level = {argument for part in level for argument in part.args}
    return depth <= _DEEPEST and width <= _WIDEST


def as_text(expression: Any) -> str:
    # SymPy reads a decimal to as many digits as it has, so the zeros at its end are not idle.
    return str(_Text({"full_prec": True}).doprint(expression))


def latex_name(name: str, *, module: bool) -> str:
    text = r"\text{" + printable(name).translate(str.maketrans(_LATEX_ESCAPES)) + "}"
    if module:
        return f"R_{{{text}}}"
    letter = re.fullmatch(r"([A-Za-z]+)_?(\d*)", name, re.ASCII)
    if letter and (len(letter[1]) == 1 or sympy.latex(sympy.Symbol(letter[1])) == f"\\{letter[1]}"):
        return str(sympy.latex(sympy.Symbol(name)))
    return text


def as_latex(expression: Any, names: Mapping[Any, str]) -> str:
    return str(LatexPrinter({"symbol_names": dict(names)}).doprint(expression))


def evaluate(expression: Any, values: Mapping[Any, Any]) -> Any:
    """To many digits, in one pass. Jumps such as floor see the exact values, since they may sit on an edge."""
    known = {
        jump: jump.xreplace(values)
        for jump in expression.atoms(*JUMPS)
        if all(
            power.exp.is_Integer and abs(power.exp) <= _MOST_EXACT_POWER for power in jump.atoms(sympy.Pow)
        )
    }
    known |= {symbol: sympy.Float(value, _PRECISION) for symbol, value in values.items()}
    # A decimal counts as SymPy will read it back from its text.
    known |= {x: sympy.Float(sympy.Float(str(x)), _PRECISION) for x in expression.atoms(sympy.Float)}
    # Once each: an incomplete gamma function is slow, and stands wherever its module does.
    known |= {part: part.xreplace(known).evalf(_PRECISION) for part in expression.atoms(sympy.uppergamma)}
    return sympy.S.One * expression.xreplace(known).evalf(_PRECISION)


def shortened(expression: Any, values: Mapping[Any, Any]) -> Any:
    """With decimals for its long fractions: as few digits as keep the value and its complement to 1e-14."""
    long = [number for number in expression.atoms(sympy.Rational) if bits(number) > LONG_BITS]
    if not long:
        return expression
    value = evaluate(expression, values)
    room = 1e-14 * min(abs(value), abs(1 - value)) if value.is_real else 0
    for digits in (17, 20, 25, 30, 40, 60) if room else ():
        short = expression.xreplace({number: sympy.Float(number, digits) for number in long})
        if abs(evaluate(short, values) - value) <= room:
            return short
    return expression
