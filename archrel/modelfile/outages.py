"""Read `resources`, `availability` and `replicas` in a model file."""

from __future__ import annotations

import math
from contextlib import suppress

from archrel.errors import InputError, quote
from archrel.expressions import TIME
from archrel.files.reader import keyword
from archrel.files.yaml_tree import Node
from archrel.model.laws import Chance
from archrel.modelfile.fields import ModelContext
from archrel.modelfile.references import read_system_availability

MAX_REPLICAS = 1000  # of one module
RESOURCE = "a resource listed under 'resources'"  # completes the message "... is not"
_FORMS = "99.9%, {mttf: 2000 h, mttr: 1 h} or {system: FILE}"


def read_resources(context: ModelContext, node: Node) -> None:
    reader = context.reader
    for name, value in reader.mapping(node, "resources").items():
        where = f"resources.{name}"
        context.draft.resources[name] = Chance(1.0, 0.0)  # kept if the entry is empty or invalid
        with context.faults.catching():
            if name in context.draft.modules:
                reader.refuse(value, where, f"{quote(name)} is a module too. Rename one of them.")
            fields = reader.fields(value, where, ("availability",)) if isinstance(value.value, dict) else {}
            if fields:
                availability = read_availability(
                    context, fields["availability"], f"{where}.availability", "resource", name
                )
                context.draft.resources[name] = availability
            elif value.is_empty or value.value == {}:
                reader.notices.append(
                    f"The resource {quote(name)} has no availability: taken never to be down."
                )
            elif not isinstance(value.value, dict):
                reader.refuse(value, where, "say what this figure is, as in {availability: 99.9%}.")


def read_availability(context: ModelContext, node: Node, where: str, *formula: str) -> Chance:
    """Read a probability, `{mttf, mttr}` or `{system}`. `formula` is its key in `ModelContext.formulas`."""
    reader = context.reader
    if not isinstance(node.value, dict):
        return context.chance(node, where, *formula)
    if "mtbf" in map(keyword, node.value):
        reader.refuse(
            node, where, "'mtbf' is not a key. Give 'mttf', which is the MTBF less the MTTR, and 'mttr'."
        )
    fields = reader.fields(node, where, ("mttf", "mttr", "system"))
    if fields.keys() == {"system"}:
        return read_system_availability(reader, fields["system"], f"{where}.system")
    if fields.keys() != {"mttf", "mttr"}:
        reader.refuse(node, where, f"write it as {_FORMS}.")
    with reader.cancelling_units():
        up, down = (reader.number(fields[key], f"{where}.{key}", TIME) for key in ("mttf", "mttr"))
    if not 0 < up + down < math.inf:
        reader.refuse(node, where, "'mttf' and 'mttr' must add up to a finite time above 0. Check them.")
    mttf, mttr = fields["mttf"].value, fields["mttr"].value
    with suppress(InputError):  # no formula is kept if the joined expression is too long or too deep
        context.keep_formula(Node(f"1 / (1 + ({mttr}) / ({mttf}))" if up else "0"), *formula)
    return Chance(up / (up + down), down / (up + down))


def read_replicas(context: ModelContext, node: Node, where: str) -> int | tuple[tuple[str, ...], ...]:
    """Return the number of replicas, or for each replica the resources that it needs."""
    if isinstance(node.value, list):
        replicas = tuple(context.names(item, where, context.draft.resources, RESOURCE) for item in node.value)
        count = len(replicas)
    else:
        count = context.reader.whole_number(node, where, least=None)
    if not 1 <= count <= MAX_REPLICAS:
        context.reader.refuse(node, where, f"{count} replicas are out of range. Give 1 to {MAX_REPLICAS:,}.")
    return replicas if isinstance(node.value, list) else count
