"""Write formulas as LaTeX and as text, and evaluate them to high precision.

SymPy can read the text back, whatever the names of the symbols are.
"""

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

LONG_BITS = 64  # a fraction whose integers have more bits than this is easier to read as a decimal

# SymPy's parser would not read these names as symbols.
_RESERVED_NAMES = frozenset([*keyword.kwlist, *dir(builtins), *dir(sympy)])
_PRECISION = 120  # the decimal digits to which a formula is evaluated
_MAX_EXACT_POWER = 100  # the largest exponent that `evaluate` computes in exact fractions
# The limits that keep a formula within reach of Python's parser: on its depth of nesting, and on the sum,
# over the levels of nesting, of the most operands that any operation has at that level.
_MAX_DEPTH, _MAX_WIDTH = 120, 800
_LATEX_ESCAPES = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
}


def spelling(name: str) -> str:
    """Return the name as it is, or as `Symbol('beta')` if SymPy would not read it as a symbol."""
    plain = re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name not in _RESERVED_NAMES
    return name if plain else f"Symbol({name!r})"


class _Text(StrPrinter):  # type: ignore[misc]
    def _print_Symbol(self, symbol: Any) -> str:
        return spelling(symbol.name)


def is_parseable(expression: Any) -> bool:
    """Whether the expression is small enough for Python's parser, which SymPy uses to read text."""
    level, depth, width = {expression}, 0, 0
    while level:
        depth, width = depth + 1, width + max(len(part.args) for part in level)
        level = {argument for part in level for argument in part.args}
    return depth <= _MAX_DEPTH and width <= _MAX_WIDTH


def as_text(expression: Any) -> str:
    # SymPy takes a decimal's precision from its number of digits, so trailing zeros must be written.
    return str(_Text({"full_prec": True}).doprint(expression))


def latex_name(name: str, *, module: bool) -> str:
    """Return the LaTeX for a symbol: R with the name as its subscript for a module's reliability.

    A parameter that is named after a Latin or Greek letter is set as that letter, and any other as text.
    """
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
    """Return the expression's value at `values`, to `_PRECISION` digits.

    Functions with jumps, such as floor, get exact arguments, because rounding could carry one across a jump.
    """
    known = {
        jump: jump.xreplace(values)
        for jump in expression.atoms(*JUMPS)
        if all(power.exp.is_Integer and abs(power.exp) <= _MAX_EXACT_POWER for power in jump.atoms(sympy.Pow))
    }
    known |= {symbol: sympy.Float(value, _PRECISION) for symbol, value in values.items()}
    # Give each decimal the value that SymPy will read back from its text.
    known |= {x: sympy.Float(sympy.Float(str(x)), _PRECISION) for x in expression.atoms(sympy.Float)}
    # Evaluate each incomplete gamma function only once. It is slow, and it recurs wherever its module does.
    known |= {part: part.xreplace(known).evalf(_PRECISION) for part in expression.atoms(sympy.uppergamma)}
    return sympy.S.One * expression.xreplace(known).evalf(_PRECISION)


def with_decimals(expression: Any, values: Mapping[Any, Any]) -> Any:
    """Return the expression with its long fractions as decimals, if that is accurate enough.

    The decimals get 17 digits, or more if needed to keep both the value and 1 minus the value to a relative
    error of 1e-14.
    """
    long = [number for number in expression.atoms(sympy.Rational) if bits(number) > LONG_BITS]
    if not long:
        return expression
    value = evaluate(expression, values)
    tolerance = 1e-14 * min(abs(value), abs(1 - value)) if value.is_real else 0
    for digits in (17, 20, 25, 30, 40, 60) if tolerance else ():
        short = expression.xreplace({number: sympy.Float(number, digits) for number in long})
        if abs(evaluate(short, values) - value) <= tolerance:
            return short
    return expression
