"""The values that a sweep gives to a parameter: `0.5:0.9:5`, `1e-6:1e-3:4:log`, `2 ms, 5 ms` or a list."""

from __future__ import annotations

import decimal
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice, pairwise

from archrel.errors import InputError, quote
from archrel.expressions import NUMBER, Quantity, Scope, parse

MAX_POINTS = 100_000

Values = str | float | Iterable[float | str]

# Steps are taken in decimals, so that 0.1:0.9:9 meets 0.3 and a reliability keeps its complement.
_DIGITS = decimal.Context(prec=40)
_FORMS = "Write FROM:TO:COUNT, FROM:TO:COUNT:log or a list such as 1,2,5."


@dataclass(frozen=True)
class Axis:
    name: str
    values: tuple[float, ...]  # in the model's unit of time
    texts: tuple[str, ...]  # the same, as `with_parameters` takes them
    power: float  # of time, where the values came with a unit
    logarithmic: bool


def read_axis(name: str, given: Values, unit: str | None) -> Axis:
    try:
        if isinstance(given, str) and ":" in given:
            return _span(name, given, unit)
        listed = (
            _split(given) if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
        )
        texts = [str(value).strip() for value in islice(listed, MAX_POINTS + 1)]
        if not 0 < len(texts) <= MAX_POINTS:
            raise InputError(f"give from 1 to {MAX_POINTS:,} values.")
        quantities, power = _quantities(texts, unit)
        return _axis(name, [quantity.value for quantity in quantities], power, unit, logarithmic=False)
    except InputError as error:
        raise InputError(f"the values of {quote(name)}: {error}") from None


def _split(text: str) -> list[str]:
    values = text.split(",")
    for before, after in pairwise(values):
        if before.strip().isdecimal() and after[:1] == "0" and after[1:2].isdecimal():
            raise InputError(f"{quote(text)} is read as a list. Write numbers without a thousands separator.")
    return values


def _span(name: str, text: str, unit: str | None) -> Axis:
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
    measure = f" * (1 {unit})^({power:g})" if power else ""
    values = [value.normalize(_DIGITS) for value in values]
    texts = tuple(
        f"{value:f}{measure}" if abs(value.adjusted()) < 9 else f"{value}{measure}" for value in values
    )
    return Axis(name, tuple(map(float, values)), texts, power, logarithmic)
