"""Parameters of an availability file whose value is the failure intensity from another file.

Such a parameter is written as `{data: FILE, model: NAME}` for a growth curve that is
fitted to failure data, or as `{architecture: FILE}` for the long-run intensity of an architecture.
"""

from __future__ import annotations

from decimal import Decimal
from functools import partial
from pathlib import Path

from archrel.errors import Fault, InputError, quote
from archrel.expressions import NUMBER, RATE, Quantity
from archrel.files.reader import Reader, keyword
from archrel.files.yaml_tree import Node
from archrel.modelfile.document import load
from archrel.solve.review import review
from archrel.units import DEFAULT_UNIT, convert


def read_derived_parameter(reader: Reader, node: Node, where: str) -> Quantity:
    """Return the failure intensity for a parameter that is written as a mapping, in the file's unit."""
    keys = set(map(keyword, reader.mapping(node, where)))
    if "architecture" in keys:
        return _from_architecture(
            reader, reader.fields(node, where, ("architecture",))["architecture"], where
        )
    if "data" not in keys:
        reader.refuse(node, where, "write a number, {data: FILE, model: NAME} or {architecture: FILE}.")
    from archrel.modelfile.fitted import read_data_parameter

    return read_data_parameter(reader, node, where)


def derived_parameter_text(quantity: Quantity, unit: str | None) -> str:
    """Return the value of such a parameter as an expression, with its unit if it has one."""
    value = repr(float(quantity.value))
    return f"{value}/(1 {unit})" if quantity.power == RATE and unit else value


def _from_architecture(reader: Reader, node: Node, where: str) -> Quantity:
    path, scope = reader.path(node, f"{where}.architecture"), reader.scope
    with reader.locating(node, f"{where}.architecture"):
        intensity, unit, notices = reader.cached(("architecture", path), partial(_intensity, path))
    reader.notices += [f"{node.value}: {notice}" for notice in notices]
    if unit is None:
        assumed_unit = f"per {scope.time_unit}" if scope.time_unit else "in the same unit as the rates here"
        reader.notices.append(
            f"{quote(node.value)} names no unit of time, so its intensity is taken as {assumed_unit}."
        )
        reader.mark_bare(node, where)
        return Quantity(Decimal(intensity), NUMBER)
    scope.saw_unit = True
    return Quantity(Decimal(intensity * convert(1, scope.time_unit or DEFAULT_UNIT, unit)), RATE)


def _intensity(path: Path) -> tuple[float, str | None, list[str]]:
    """Return the long-run failure intensity of the architecture at `path`, its unit of time, and notices."""
    from archrel.solve.long_run import long_run_intensity

    model = load(path)
    try:
        long_run = long_run_intensity(model)
    except InputError as error:
        raise InputError([Fault(fault.message, str(path)) for fault in error.faults]) from None
    return long_run.intensity, model.time_unit, [*review(model), *long_run.notices]
