"""Arithmetic as users write it: `1/3`, `99.9%`, `2 ms`, `1 - hit`, `left > 0 and job == 0`."""

from archrel.expressions.bound import BoundExpression
from archrel.expressions.scope import NUMBER, RATE, TIME, Quantity, Scope, complement
from archrel.expressions.syntax import Expression, is_name, parse

__all__ = [
    "NUMBER",
    "RATE",
    "TIME",
    "BoundExpression",
    "Expression",
    "Quantity",
    "Scope",
    "complement",
    "is_name",
    "parse",
]
