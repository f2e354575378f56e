"""Reads the values that a sweep gives to a parameter.

They are a range such as `0.5:0.9:5` or `1e-6:1e-3:4:log`, text such as `2 ms, 5 ms`, or a Python list.
"""

from __future__ import annotations

import decimal
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice, pairwise

from archrel.errors import InputError, quote
from archrel.expressions import NUMBER, Quantity, Scope, parse

MAX_POINTS = 100_000  # the limit on the values of one parameter, and on the points of a whole sweep

Values = str | float | Iterable[float | str]

# Values are computed as decimals with this precision. So 0.1:0.9:9 has exactly 0.3, and a reliability near 1
# loses no digits of its unreliability.
_DIGITS = decimal.Context(prec=40)
_FORMS = "Write FROM:TO:COUNT, FROM:TO:COUNT:log or a list such as 1,2,5."


@dataclass(frozen=True)
class Axis:
    """The values that a sweep gives to one parameter."""

    name: str
    values: tuple[float, ...]  # in the model's unit of time
    texts: tuple[str, ...]  # the same values in full precision, as text for `with_parameters`
    power: float  # the power of time in their unit: 1 for a time, -1 for a rate, 0 if they have no unit
    logarithmic: bool


def read_axis(name: str, given: Values, unit: str | None) -> Axis:
    """Read the values of the parameter `name`. `unit` is the model's unit of time."""
    try:
        if isinstance(given, str) and ":" in given:
            return _read_range(name, given, unit)
        listed = (
            _split_list(given)
            if isinstance(given, str)
            else given
            if isinstance(given, Iterable)
            else [given]
        )
        texts = [str(value).strip() for value in islice(listed, MAX_POINTS + 1)]
        if not 0 < len(texts) <= MAX_POINTS:
            raise InputError(f"give from 1 to {MAX_POINTS:,} values.")
        quantities, power = _quantities(texts, unit)
        return _axis(name, [quantity.value for quantity in quantities], power, unit, logarithmic=False)
    except InputError as error:
        raise InputError(f"the values of {quote(name)}: {error}") from None


def _split_list(text: str) -> list[str]:
    """Split at commas, but refuse text such as `1,000` that looks like a single number."""
    values = text.split(",")
    for before, after in pairwise(values):
        if before.strip().isdecimal() and after[:1] == "0" and after[1:2].isdecimal():
            raise InputError(f"{quote(text)} is read as a list. Write numbers without a thousands separator.")
    return values


def _read_range(name: str, text: str, unit: str | None) -> Axis:
    """Read FROM:TO:COUNT or FROM:TO:COUNT:log."""
    parts = [part.strip() for part in text.split(":")]
    logarithmic = len(parts) == 4 and parts[3].lower() == "log"
    if len(parts) != 3 + logarithmic:
        raise InputError(f"cannot read {quote(text)}. {_FORMS}")
    (first, last), power = _quantities(parts[:2], unit)
    count = Scope().exact(parts[2])
    if not 1 + (first.value != last.value) <= count <= MAX_POINTS or count % 1:
        raise InputError(
            f"{quote(parts[2])} is no count of points. Give a whole number from 2 to {MAX_POINTS:,}."
        )
    if logarithmic and min(first.value, last.value) <= 0:
        raise InputError(f"{quote(text)} has no logarithmic steps. Give ends above 0.")
    with decimal.localcontext(prec=50):
        low, high = (first.value.ln(), last.value.ln()) if logarithmic else (first.value, last.value)
        steps = max(int(count) - 1, 1)
        values = [(low * (steps - step) + high * step) / steps for step in range(int(count))]
        return _axis(
            name, [value.exp() for value in values] if logarithmic else values, power, unit, logarithmic
        )


def _quantities(texts: list[str], unit: str | None) -> tuple[list[Quantity], float]:
    """Evaluate the texts, and return them with the power of time that they share. A bare 0 fits any power."""
    scope = Scope(unit)
    quantities = [scope.quantity(parse(text)) for text in texts]
    powers = {quantity.power for quantity in quantities if quantity.value or quantity.power}
    if len(powers) > 1:
        raise InputError("they differ in kind. Give a unit of time to all of them, or to none.")
    if scope.saw_unit and unit is None:
        raise InputError(
            "they have a unit, but the model's times have none. Add 'time_unit: h' to the model."
        )
    return quantities, powers.pop() if powers else NUMBER


def _axis(name: str, values: list[Decimal], power: float, unit: str | None, logarithmic: bool) -> Axis:
    unit_suffix = f" * (1 {unit})^({power:g})" if power else ""
    values = [value.normalize(_DIGITS) for value in values]
    texts = tuple(
        f"{value:f}{unit_suffix}" if abs(value.adjusted()) < 9 else f"{value}{unit_suffix}"
        for value in values
    )
    return Axis(name, tuple(map(float, values)), texts, power, logarithmic)
