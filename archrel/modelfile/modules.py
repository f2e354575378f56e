"""Read the `modules` of a model file, with their operations and `when` entries.

A new key needs a field of `Module`, a reader in `_READERS`, and an entry in the schema.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from archrel.errors import quote
from archrel.expressions import TIME
from archrel.files.reader import keyword
from archrel.files.yaml_tree import Node
from archrel.frozen import FrozenDict
from archrel.model.flow import name_fault
from archrel.model.laws import PerVisit
from archrel.model.module import Module, case_name
from archrel.modelfile.amendments import amend_learned
from archrel.modelfile.fields import ModelContext
from archrel.modelfile.laws import read_law, read_per_visit
from archrel.modelfile.outages import RESOURCE, read_availability, read_replicas
from archrel.modelfile.references import read_subsystem
from archrel.modelfile.steps import read_steps
from archrel.modelfile.variables import VARIABLE, read_condition, read_sets

_VARIANT = re.compile(r"(.+)#\d+")  # the operation `get#2` is a variant of `get`, and inherits from it


class ModuleEntry(NamedTuple):
    """A module, operation or `when` entry: its name, its path in the file, and its keys, still unread."""

    name: str
    where: str
    fields: dict[str, Node]


def _time(context: ModelContext, node: Node, where: str, name: str) -> float:
    time = context.reader.number(node, where, TIME)
    context.keep_formula(node, "time", name)
    return time


def _emits(context: ModelContext, node: Node, where: str, name: str) -> Any:
    if node.value == []:
        context.reader.refuse(node, where, "the list is empty. Name the events that a visit can emit.")
    return (
        context.names(node, where)
        if isinstance(node.value, list)
        else FrozenDict(context.distribution(node, where))
    )


_READERS: dict[str, Callable[[ModelContext, Node, str, str], Any]] = {
    "time": _time,
    "failure_on_retry": lambda c, node, where, name: read_per_visit(c, node, where, "failure_on_retry", name),
    "handled_errors": lambda c, node, where, name: c.reader.number(node, where),
    "caveat": lambda c, node, where, name: c.reader.text(node, where),
    "calls": lambda c, node, where, name: read_steps(c, node, where),
    "availability": lambda c, node, where, name: read_availability(c, node, where, "availability", name),
    "replicas": lambda c, node, where, name: read_replicas(c, node, where),
    "need": lambda c, node, where, name: c.reader.whole_number(node, where, least=1),
    "runs_on": lambda c, node, where, name: c.names(node, where, c.draft.resources, RESOURCE),
    "emits": _emits,
    "uses": lambda c, node, where, name: c.names(node, where, c.draft.variables, VARIABLE),
    "sets": read_sets,
}
LAW_KEYS = ("reliability", "failure")
MODULE_KEYS = (*LAW_KEYS, *_READERS, "operations", "when")
# An operation may not have these keys.
_OF_WHOLE_MODULE = ("availability", "replicas", "need", "runs_on", "operations")
CASE_KEYS = ("if", *LAW_KEYS, "sets", "next")  # the keys of a `when` entry


def declare_modules(context: ModelContext, node: Node) -> list[ModuleEntry]:
    """Add each module and operation to the draft before their keys are read, so that any can name another."""
    reader, modules, entries = context.reader, context.draft.modules, []
    written = reader.mapping(node, "modules")
    for name, value in written.items():
        if fault := name_fault(name):
            reader.report(value, f"modules: {quote(name)}", fault)
        else:
            modules[name] = Module()
            entries += _entry(context, name, value, f"modules.{name}")
    for module in [entry for entry in entries if "operations" in entry.fields]:
        with context.faults.catching():
            entries += _operations(context, module, written)
    return entries


def _entry(context: ModelContext, name: str, node: Node, where: str) -> list[ModuleEntry]:
    """Return a list of the one entry, or an empty list after reporting a fault."""
    context.lines[name] = node.line
    with context.faults.catching():
        if isinstance(node.value, str) and not node.is_empty:
            context.reader.refuse(
                node, where, f"say what {quote(node.value)} is, as in {{reliability: 0.999}}."
            )
        return [ModuleEntry(name, where, context.reader.fields(node, where, MODULE_KEYS))]
    return []


def _operations(
    context: ModelContext, module: ModuleEntry, modules: dict[str, Node]
) -> Iterator[ModuleEntry]:
    reader, node = context.reader, module.fields["operations"]
    if isinstance(node.value, list):
        written = {
            reader.text(item, f"{module.where}.operations"): Node("", item.line) for item in node.value
        }
    else:
        written = reader.mapping(node, f"{module.where}.operations")
    for operation, value in written.items():
        name, where = f"{module.name}:{operation}", f"{module.where}.operations.{operation}"
        if fault := name_fault(operation):
            reader.report(value, where, fault)
        elif name in modules:
            reader.notices.append(f"{where} is left out: {quote(name)} is the module of exactly that name.")
        elif name in context.draft.modules:
            reader.report(value, where, f"another operation is called {quote(name)} too. Rename one.")
        else:
            variant = _VARIANT.fullmatch(operation)
            base = f"{module.name}:{variant[1]}" if variant and variant[1] in written else None
            context.draft.modules[name] = Module(parent=base if base and base not in modules else module.name)
            for entry in _entry(context, name, value, where):
                for key in entry.fields.keys() & set(_OF_WHOLE_MODULE):
                    message = f"'{key}' belongs to the whole module. Move it to {quote(module.name)}."
                    reader.report(entry.fields.pop(key), where, message)
                yield entry


def read_modules(
    context: ModelContext, entries: list[ModuleEntry], *, learned_calls: bool
) -> list[ModuleEntry]:
    """Read the entries' keys into the draft, overriding what traces or scenarios gave.

    `learned_calls` says that the draft has calls from traces, which a stated `calls` amends and does not
    replace. Returns the `when` entries.
    """
    cases: list[ModuleEntry] = []
    for entry in sorted(entries, key=lambda entry: len(list(context.draft.lineage(entry.name)))):
        _read(context, entry, learned_calls)
        if "when" in entry.fields:
            with context.faults.catching():
                cases += _cases(context, entry)
    for case in cases:
        _read(context, case, learned_calls=False)
    return cases


def _read(context: ModelContext, entry: ModuleEntry, learned_calls: bool) -> None:
    draft, (name, where, fields) = context.draft, entry
    values: dict[str, Any] = {}
    for key, node in fields.items():
        with context.faults.catching():
            if key == "calls" and learned_calls:
                amend_learned(context, name, node, f"{where}.calls")
            elif key in _READERS:
                values[key] = _READERS[key](context, node, f"{where}.{key}", name)
    with context.faults.catching():
        values = _law(context, entry) | values
    if learned_calls:  # what is stated for a module holds for its learned operations too
        cleared = dict.fromkeys(values.keys() & {"law", "time", "failure_on_retry"})
        cleared |= {"failure_on_retry": None} if "law" in values else {}
        for other in [other for other in draft.modules if cleared and name in draft.lineage(other)]:
            draft.update(other, **cleared)
    draft.update(name, **values)
    if "time" in fields and draft.times and not draft.use_cases:
        # A stated time replaces the module's times by history from traces. Times from diagrams are kept.
        draft.times = {history: time for history, time in draft.times.items() if history[-1] != name}
    _check_replicas(context, entry, values)


def _law(context: ModelContext, entry: ModuleEntry) -> dict[str, Any]:
    """Return the `Module` fields that `reliability` or `failure` sets: `law`, and a subsystem's `time`."""
    reader, (name, where, fields) = context.reader, entry
    if "reliability" in fields and "failure" in fields:
        reader.refuse(fields["failure"], where, "'reliability' and 'failure' both give a law. Keep one.")
    if "reliability" in fields:
        survival, failure = context.chance(fields["reliability"], f"{where}.reliability", "reliability", name)
        return {"law": PerVisit(failure, survival)}
    if "failure" not in fields:
        return {}
    node, where = fields["failure"], f"{where}.failure"
    keys = {keyword(key): value for key, value in node.value.items()} if isinstance(node.value, dict) else {}
    if "architecture" in keys:
        reader.fields(node, where, ("architecture",))
        subsystem, time = read_subsystem(context, keys["architecture"], f"{where}.architecture")
        return {"law": subsystem} | ({} if time is None else {"time": time})
    law = read_law(reader, node, where)
    for key in keys.keys() & {"probability", "rate"}:
        context.keep_formula(keys[key], key, name)
    return {"law": law}


def _check_replicas(context: ModelContext, entry: ModuleEntry, values: dict[str, Any]) -> None:
    module = context.draft.modules[entry.name]
    count = module.replicas if isinstance(module.replicas, int) else len(module.replicas)
    if module.need > count and ("replicas" in values or "replicas" not in entry.fields):
        message = f"{module.need} of {count} replicas can never be up. Lower 'need', or add 'replicas'."
        context.reader.report(entry.fields["need"], f"{entry.where}.need", message)
    if isinstance(module.replicas, int) and count > 1 and "availability" not in entry.fields:
        context.reader.notices.append(
            f"{entry.where}: replicas only guard against outages, so without an 'availability' they change nothing."
        )


def _cases(context: ModelContext, module: ModuleEntry) -> Iterator[ModuleEntry]:
    """Add a module's `when` entries to the draft, and yield them."""
    reader, modules = context.reader, context.draft.modules
    for number, node in enumerate(reader.sequence(module.fields["when"], f"{module.where}.when"), 1):
        where = f"{module.where}.when[{number}]"
        with context.faults.catching():
            fields = reader.fields(node, where, CASE_KEYS)
            if "if" not in fields or len(fields) < 2:
                reader.refuse(
                    node, where, "give 'if' and what then holds, as in {if: {cart: huge}, next: END}."
                )
            condition = read_condition(context, fields["if"], f"{where}.if")
            name = case_name(module.name, condition)
            name += f" {number}" if name in modules else ""
            modules[name], context.lines[name] = Module(module.name, condition), node.line
            yield ModuleEntry(name, where, fields)
