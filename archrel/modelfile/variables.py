"""Read the `variables` of a model file, and the module keys that use them: `sets`, and `if` under `when`."""

from __future__ import annotations

from collections.abc import Mapping

from archrel.errors import quote
from archrel.files.yaml_tree import Node
from archrel.frozen import FrozenDict
from archrel.model.module import Distribution, Variable
from archrel.modelfile.fields import ModelContext

VARIABLE = "a variable listed under 'variables'"  # completes the message "... is not"


def read_variables(context: ModelContext, node: Node) -> None:
    reader, faults = context.reader, len(context.faults.found)
    for name, value in reader.mapping(node, "variables").items():
        where = f"variables.{name}"
        with context.faults.catching():
            fields = reader.fields(value, where, ("classes", "initial"))
            if "classes" not in fields or not reader.sequence(fields["classes"], f"{where}.classes"):
                reader.refuse(value, where, "list its equivalence classes, as in {classes: [empty, full]}.")
            classes = context.names(fields["classes"], f"{where}.classes")
            if len(classes) < len(fields["classes"].value):
                reader.refuse(fields["classes"], f"{where}.classes", "a class is repeated. Keep one.")
            initial = {classes[0]: 1.0}
            if "initial" in fields:
                initial = context.distribution(
                    fields["initial"], f"{where}.initial", classes, _class_of(name), "initial", name
                )
            else:
                reader.notices.append(
                    f"{where}: there is no 'initial', so runs start with {quote(classes[0])}."
                )
            context.draft.variables[name] = Variable(classes, FrozenDict(initial))
    if len(context.faults.found) > faults:
        context.faults.check()  # every use of a broken variable would be reported too, and hide the cause


def read_sets(context: ModelContext, node: Node, where: str, module: str) -> Mapping[str, Distribution]:
    sets = {}
    for name, value, classes in _by_variable(context, node, where):
        row = context.distribution(value, f"{where}.{name}", classes, _class_of(name), "sets", module, name)
        sets[name] = FrozenDict(row)
    return FrozenDict(sets)


def read_condition(context: ModelContext, node: Node, where: str) -> Mapping[str, tuple[str, ...]]:
    condition = FrozenDict(
        (name, context.names(value, f"{where}.{name}", classes, _class_of(name)))
        for name, value, classes in _by_variable(context, node, where)
    )
    if not (condition and all(condition.values())):
        context.reader.refuse(node, where, "name a variable and at least one class, as in {cart: [huge]}.")
    return condition


def _by_variable(context: ModelContext, node: Node, where: str) -> list[tuple[str, Node, tuple[str, ...]]]:
    """Read a mapping whose keys are variables. Return each variable's name, value and classes."""
    entries, variables = context.reader.mapping(node, where), context.draft.variables
    for name, value in entries.items():
        context.expect(name, value, where, variables, VARIABLE)
    return [(name, value, variables[name].classes) for name, value in entries.items()]


def _class_of(variable: str) -> str:
    return f"a class of {quote(variable)}"
