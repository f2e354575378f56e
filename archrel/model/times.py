"""Convert a time that the user gives as an argument to a model's unit of time."""

from __future__ import annotations

from archrel.errors import InputError, quote, reading_argument
from archrel.expressions import TIME, Scope


def read_time(time: float | str, unit: str | None, assumed: bool, name: str) -> float:
    """Return `time`, the value of the argument `name`, in the model's `unit`.

    `unit` is None if the model's times have no unit, and then `time` may not have one. `assumed` says that
    the model's file named no `time_unit`, so that `unit` is a default, and then `time` needs a unit.
    """
    scope = Scope(unit)
    with reading_argument(name):
        value = scope.value(str(time), TIME)
        if value < 0:
            raise InputError(f"{quote(time)} is negative. Give a time of 0 or more.")
        if scope.saw_unit and unit is None:
            raise InputError(
                f"{quote(time)} has a unit, but the model's times have none. "
                "Add a line such as 'time_unit: h' to the model, or give a bare number."
            )
        if scope.saw_bare and assumed:
            raise InputError(
                f"{quote(time)} has no unit, and the model names none for bare times. "
                f"Write it as in '{time} h', or add a line such as 'time_unit: h' to the model."
            )
    return value
