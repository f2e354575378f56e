"""Read `{data: FILE}` in a model file: fit a growth curve to failure data, for a law or a parameter."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

from archrel.arguments import spelled
from archrel.errors import InputError, listing, quote, suggest
from archrel.expressions import RATE, Quantity
from archrel.files.reader import Reader
from archrel.files.yaml_tree import Node
from archrel.growth.data import UNIT_SECONDS
from archrel.growth.estimate import Estimate
from archrel.growth.fit import Growth, fit_growth
from archrel.growth.posterior import Evidence
from archrel.growth.readers.failures import read_failures
from archrel.model.families import ALIASES, FAMILIES
from archrel.model.laws import Intensity, Law
from archrel.modelfile.ageing import aged
from archrel.units import DEFAULT_UNIT

# These keys are passed to `read_failures` as the arguments of the same names.
_READER_OPTIONS = ("end", "start", "time_unit", "sheet", "date_order", "decimal", "by", "encoding")
KEYS = ("data", "model", "s", *_READER_OPTIONS, "columns", "group")


def read_data_law(reader: Reader, node: Node, where: str) -> Law:
    """Return the fitted curve as a law. By default it is frozen at its value at the end of the data."""
    fields = reader.fields(node, where, (*KEYS, "age", "frozen"))
    return aged(reader, node, where, fields, _fitted(reader, node, where, fields))


def read_data_parameter(reader: Reader, node: Node, where: str) -> Quantity:
    """The fitted intensity at the end of the data, in the file's unit."""
    law = _fitted(reader, node, where, reader.fields(node, where, KEYS))
    return Quantity(Decimal(float(law.intensity(0.0))), RATE)


def _fitted(reader: Reader, node: Node, where: str, fields: dict[str, Node]) -> Intensity:
    """Return the best fit, in the file's unit of time and frozen at the end of the data."""
    growth = _growth(reader, node, where, fields)
    file, data = reader.text(fields["data"], f"{where}.data"), growth.data
    name, fit = next(iter(growth.models.items()))
    if not isinstance(fit.estimate, Estimate):
        which = name if len(growth.models) == 1 else f"every model, {name} for one,"
        remedy = "Try 'model: auto', or state the law, as in {rate: 1e-4}."
        reader.refuse(
            node, where, f"{which} has no finite estimate for {quote(file)}: {fit.reason}. {remedy}"
        )
    unit, factor = reader.scope.time_unit, 1.0
    if data.time_unit:
        reader.scope.saw_unit, unit = True, unit or DEFAULT_UNIT
        factor = UNIT_SECONDS[data.time_unit] / UNIT_SECONDS[unit]
    else:
        reader.mark_bare(fields["data"], f"{where}.data")
        if unit:
            reader.notices.append(
                f"{where}: {quote(file)} names no unit of time, so its times are taken to be in {unit}. "
                "If they are not, add 'time_unit' beside 'data'."
            )
    law = Intensity(
        fit.estimate.curve.rescaled(factor), data.end * factor, True, Evidence(fit.estimate, factor)
    )
    chosen = f", the best of {len(growth.models)} by AIC," if len(growth.models) > 1 else ""
    converted = f" Times were converted from {data.time_unit}." if factor != 1 else ""
    reader.notices.append(
        f"{where}: {name}{chosen} fitted to {data.failures:g} failures gives an intensity of "
        f"{float(law.intensity(0.0)):.4g}{f'/{unit}' if unit else ''} at the end of the data.{converted}"
    )
    reader.notices += [f"{where}: {notice}" for notice in growth.notices]
    return law


def _growth(reader: Reader, node: Node, where: str, fields: dict[str, Node]) -> Growth:
    """Read the failure data and fit the models that `fields` ask for. Both steps are cached."""
    path = reader.path(fields["data"], f"{where}.data")
    options: dict[str, Any] = {
        key: reader.text(fields[key], f"{where}.{key}") for key in _READER_OPTIONS if key in fields
    }
    written = reader.mapping(fields.get("columns", Node({})), f"{where}.columns")
    columns = {role: reader.text(name, f"{where}.columns.{role}") for role, name in written.items()}
    model = "auto"
    if "model" in fields:
        model = reader.choice(fields["model"], f"{where}.model", ("auto", *FAMILIES, *ALIASES))
    s = reader.whole_number(fields["s"], f"{where}.s") if "s" in fields else None
    group = reader.text(fields["group"], f"{where}.group") if "group" in fields else None
    if ("by" in fields) != ("group" in fields):
        message = f"{listing(['by', 'group'])} go together. Give both, as in {{by: module, group: db}}."
        reader.refuse(node, where, message)
    source = ("failures", str(path), *options.items(), *columns.items())

    def fit() -> Growth:
        data: Any = reader.cached(source, lambda: read_failures(path, columns=columns, **options))
        if group is not None and group not in data:
            raise InputError(
                f"no row of {quote(path.name)} is in the group {quote(group)}. {suggest(group, data)}"
            )
        growth: Growth = fit_growth(data if group is None else data[group], models=model, s=s)
        return growth

    with reader.locating(fields["data"], where), spelled("yaml"):
        return reader.cached((*source, model, s, group), fit)
