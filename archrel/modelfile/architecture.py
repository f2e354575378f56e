"""Read the YAML tree of an architecture file into a checked `Architecture`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

from archrel.errors import listing, quote
from archrel.expressions import TIME
from archrel.files.reader import Overrides, Reader
from archrel.files.yaml_tree import Node
from archrel.model.architecture import Architecture, ModelSource, Names
from archrel.model.chain import FlowError
from archrel.model.flow import START
from archrel.modelfile.fields import ModelContext
from archrel.modelfile.flow import FlowReader
from archrel.modelfile.keys import KEYS, is_system
from archrel.modelfile.laws import read_per_visit
from archrel.modelfile.modules import declare_modules, read_modules
from archrel.modelfile.outages import read_resources
from archrel.modelfile.variables import read_variables
from archrel.solve.calls.expression import MAX_NESTED_ATTEMPTS, Expression
from archrel.solve.calls.graph import CallError, call_graph
from archrel.solve.review import needs_time, needs_time_message, reached_modules


def read_architecture(
    reader: Reader, root: Node, overrides: Overrides, source: Callable[[], ModelSource]
) -> Architecture:
    """Return the model, or raise one InputError that lists every fault in the file.

    `source` makes the model's `ModelSource`. It is called after the whole file has been read.
    """
    with reader.faults.catching():
        return _ModelReader(reader).read(root, overrides, source)
    reader.faults.check()
    raise AssertionError("a fault was caught, so check() raises")


class _ModelReader:
    def __init__(self, reader: Reader) -> None:
        self.reader, self.faults = reader, reader.faults
        self.context = ModelContext(reader)
        self.flow = FlowReader(self.context)

    def read(self, root: Node, overrides: Overrides, source: Callable[[], ModelSource]) -> Architecture:
        reader, context = self.reader, self.context
        top = self._top_level_keys(root)
        name = reader.header(top, overrides)
        self._read_sections(root, top)
        on_end: Literal["restart", "stop"] = "restart"
        with self.faults.catching():
            if "on_end" in top and reader.choice(top["on_end"], "on_end", ("restart", "stop")) == "stop":
                on_end = "stop"
        unit = reader.settle_unit()
        if not self.flow.is_known:
            self.faults.check()
        if context.rescaled:
            reader.notices.append(f"Rescaled to sum to 1: {listing(context.rescaled)}.")
        model = context.draft.build(
            name=name,
            time_unit=unit,
            unit_assumed=unit != reader.scope.time_unit,
            on_end=on_end,
            method=context.method,
            read_from=source(),
            notices=(*dict.fromkeys(reader.notices), *reader.unused_notices(overrides)),
            parameters={key: float(quantity.value) for key, quantity in reader.scope.parameters.items()},
            formulas={("parameter", key): e for key, e in reader.definitions.items()} | context.formulas,
            opaque=reader.scope.used_outside([*reader.definitions.values(), *context.formulas.values()]),
        )
        self._check(model)
        return model

    def _top_level_keys(self, root: Node) -> dict[str, Node]:
        """Check that the document is an architecture of a known version, and return its top-level keys."""
        reader = self.reader
        if not isinstance(root.value, dict):
            reader.refuse(
                root, "", "this is not a model: it has no keys. 'archrel init FILE' writes a starter."
            )
        reader.check_version(root)
        if is_system(root):
            reader.refuse(
                root, "", "this is an availability file. Use 'archrel availability' or load_system()."
            )
        return reader.fields(root, "", KEYS)

    def _read_sections(self, root: Node, top: dict[str, Node]) -> None:
        """Read the modules, flow, variables, resources, times and interfaces into the draft of the model."""
        context, none = self.context, Node({})
        entries = declare_modules(context, top.get("modules", none))
        self.flow.read(root, top, entries)
        read_variables(context, top.get("variables", none))
        with self.faults.catching():
            read_resources(context, top.get("resources", none))
        learned_calls = any(module.calls or module.parent for module in self.flow.derived.values())
        for case in read_modules(context, entries, learned_calls=learned_calls):
            if "next" in case.fields:
                self.flow.read_case_row(case)
        for key, read in (("times", self._read_time), ("interfaces", self._read_interface)):
            seen: set[Names] = set()
            with self.faults.catching():
                for text, node in self.reader.mapping(top.get(key, none), key).items():
                    with self.faults.catching():
                        read(self.flow.history(text, node, key, seen), node, f"{key}.{text}")
        if "code" in top:
            from archrel.modelfile.code import add_interface_laws

            with self.faults.catching():
                add_interface_laws(self.reader, top["code"], context.draft)

    def _read_time(self, history: Names, node: Node, where: str) -> None:
        if history == (START,):
            self.reader.refuse(node, where, "START takes no time. End the history with a module.")
        time, draft = self.reader.number(node, where, TIME), self.context.draft
        for timed in (draft, *(case for _, case in draft.use_cases.values())):
            timed.times[history] = time
        self.context.keep_formula(node, "times", history)

    def _read_interface(self, pair: Names, node: Node, where: str) -> None:
        if len(pair) != 2 or pair[0] == START:
            self.reader.refuse(node, where, "an interface joins two modules. Write it as 'a -> b'.")
        self.context.draft.interfaces[pair[0], pair[1]] = read_per_visit(
            self.context, node, where, "interface", *pair
        )

    def _check(self, model: Architecture) -> None:
        """Report the faults that show only in the whole model, and raise if the file has any fault."""
        lines = self.context.lines
        try:
            missing = needs_time(model)
            self._check_calls(model)
            self._check_variables(model)
        except FlowError as error:
            for fault, history in zip(error.faults, error.histories, strict=True):
                line = lines.get(model.modules[history[-1]])
                self.faults.add(fault.message, self.flow.row_lines.get(model.named(history), line))
        except CallError as error:
            # Another fault may be the cause: a 'probability' that could not be read might end the recursion.
            if not self.faults.found:
                self.faults.add(str(error), lines.get(model.modules[error.module]))
        else:
            # A time that could not be read has been reported already, and must not be called missing too.
            if not self.faults.found:
                for name in model.named(missing.nonzero()[0].tolist()):
                    self.faults.add(needs_time_message(f"modules.{name}"), lines.get(name))
        self.faults.check()

    def _check_calls(self, model: Architecture) -> None:
        graph = call_graph(model)
        if max(graph.nested_attempts().values(), default=1) > MAX_NESTED_ATTEMPTS:
            # Compiling the calls raises CallError if a random choice lies beneath so many attempts.
            Expression(graph)
        called = graph.called
        for history in model.times:
            if len(history) == 1 and called[history[0]]:
                name = model.modules[history[0]]
                message = (
                    f"times.{name}: 'times' does not apply to calls. Give {quote(name)} a 'time' of its own."
                )
                self.faults.add(message, self.context.lines.get(name))

    def _check_variables(self, model: Architecture) -> None:
        """Report each `when` or `sets` that a run would bypass, by a call or by visiting an operation."""
        hierarchy, reached = model.hierarchy, reached_modules(model) if model.variables else ()
        for module, record in model.records.items() if model.variables else ():
            if not (record.condition or record.sets):
                continue
            declaring = module if record.condition is None else hierarchy.parents[module]
            name, line = model.modules[declaring], self.context.lines.get(model.modules[declaring])
            operations = [
                m for m in hierarchy.members(declaring)[1:] if reached[m] and not model.records[m].condition
            ]
            if call_graph(model).called[declaring]:
                self.faults.add(
                    f"modules.{name}: variables follow the transitions and do not reach into calls, so they cannot "
                    f"act where {quote(name)} is called. Move 'when' and 'sets' to a module that the flow visits.",
                    line,
                )
            elif operations:
                self.faults.add(
                    f"modules.{name}: 'when' and 'sets' do not pass on to {listing(model.named(operations))}. "
                    "State them under each operation.",
                    line,
                )
