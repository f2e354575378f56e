"""Read the flow of control of a model file.

The file gives it as rows of transitions, or derives it from traces or scenarios. With neither, a run is a
single call to a module under `start`.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from archrel.errors import InputError, listing, quote, suggest
from archrel.files.yaml_tree import Node
from archrel.model.architecture import Names
from archrel.model.flow import ARROW, END, ROW_NOTICE, ROW_TOLERANCE, START
from archrel.model.module import Module
from archrel.modelfile.fields import ModelContext
from archrel.modelfile.keys import FLOW_KEYS, SCENARIO_KEYS
from archrel.modelfile.modules import ModuleEntry

# A module with one of these keys shows that the file may leave out the transitions.
_CALL_KEYS = {"calls", "operations", "availability", "replicas", "runs_on"}


class FlowReader:
    """Reads the start and the transitions into the context's draft."""

    def __init__(self, context: ModelContext) -> None:
        self.context, self.reader, self.faults = context, context.reader, context.faults
        self.row_lines: dict[Names, int | None] = {}
        self.derived: dict[str, Module] = {}  # the modules as traces or scenarios gave them
        self.is_known = True  # False after a fault that would make checks of reachability misleading

    def read(self, root: Node, top: dict[str, Node], entries: list[ModuleEntry]) -> None:
        reader, modules = self.reader, self.context.draft.modules
        sources = [key for key in FLOW_KEYS if key in top]
        # If several modules have nothing but failure laws, the user has forgotten the transitions.
        one_call = "start" in top and (
            len(modules) == 1 or any(_CALL_KEYS & e.fields.keys() for e in entries)
        )
        if len(sources) > 1 or not (sources or one_call):
            self.is_known = False
            problem = f"{listing(sources)} both give" if sources else "nothing gives"
            remedy = f"Give exactly one of {listing(FLOW_KEYS)}" + (
                "" if sources else ", or 'start' and 'calls'"
            )
            reader.report(top[sources[1]] if sources else root, "", f"{problem} the control flow. {remedy}.")
            return
        source = next(iter(sources), None)
        for key in SCENARIO_KEYS:
            if key in top and source != "scenarios":
                reader.report(top[key], key, "this key goes with 'scenarios'. Remove it.")
        if source in ("traces", "scenarios"):
            if "start" in top:
                reader.report(top["start"], "start", f"the {source} say where a run starts. Remove this key.")
            self._derived_flow(source, top)
        elif not self.context.lines:
            reader.refuse(
                top.get("modules", root), "", "the model has no modules. List them under 'modules'."
            )
        elif source:
            self._written_flow(source, root, top)
        else:
            self._one_call(top["start"])

    def read_case_row(self, case: ModuleEntry) -> None:
        """Read the `next` of a `when` entry. It holds counts if the other rows do, and else probabilities."""
        self._add_row((case.name,), case.fields["next"], f"{case.where}.next")

    def history(self, key: str, node: Node, where: str, seen: set[Names]) -> Names:
        """Parse a key such as `a -> b` into module names. It is added to `seen`, and a repeat is refused."""
        history = tuple([name.strip() for name in key.split(ARROW)])
        for position, name in enumerate(history):
            if name == END:
                self.reader.refuse(node, where, f"{quote(key)}: a key cannot hold END. Remove the entry.")
            if name == START and position:
                self.reader.refuse(
                    node, where, f"{quote(key)}: START can only open a history. Move it first."
                )
            if not self.context.is_module(name) and name != START:
                self.reader.refuse(node, where, self.context.unknown_module(name, START))
        if history in seen:
            self.reader.refuse(node, where, f"the key {quote(key)} is repeated. Keep one.")
        seen.add(history)
        return history

    def _derived_flow(self, source: str, top: dict[str, Node]) -> None:
        if source == "traces":
            from archrel.modelfile.traces import read_traces

            derived_draft = read_traces(self.reader, top["traces"])
        else:
            from archrel.modelfile.scenarios import read_scenarios

            derived_draft = read_scenarios(self.reader, top)
        stated, self.derived = self.context.draft.modules, derived_draft.modules
        unstated = [name for name in derived_draft.modules if name not in stated]
        for name in stated:
            # A listed module may be unused, but a name that is close to a derived one is probably a typo.
            if name not in derived_draft.modules and (hint := suggest(name, unstated)).endswith("?"):
                location = Node("", self.context.lines[name])
                self.reader.report(location, "modules", f"{quote(name)} is not in the {source}. {hint}")
        self.context.draft = replace(derived_draft, modules=stated | derived_draft.modules)

    def _one_call(self, start: Node) -> None:
        """Make each run one visit to a module under `start`, followed by END.

        There is no `transition_counts` key to mark counts, so weights that sum to 2 or more count as such.
        """
        draft, weights = self.context.draft, start.value.values() if isinstance(start.value, dict) else ()
        with suppress(ValueError):
            draft.counted = sum(float(str(weight.value)) for weight in weights) >= 2
        self._add_row((START,), start, "start")
        draft.rows = {(name,): {END: 1.0} for name in draft.start if name != END}

    def _written_flow(self, source: str, root: Node, top: dict[str, Node]) -> None:
        reader, draft = self.reader, self.context.draft
        draft.counted = source == "transition_counts"
        seen: set[Names] = set()
        rows = [(START, top["start"], "start")] if "start" in top else []
        rows += [(key, node, f"{source}.{key}") for key, node in reader.mapping(top[source], source).items()]
        for key, node, where in rows:
            try:
                history = self.history(key, node, source, seen)
            except InputError as error:
                self.is_known = False
                self.faults.adopt(error)
            else:
                self._add_row(history, node, where)
        if (START,) not in seen:
            self.is_known = False
            reader.report(
                root, "", f"'start' is missing. Add it, as in 'start: {next(iter(self.context.lines))}'."
            )

    def _add_row(self, history: Names, node: Node, where: str) -> None:
        try:
            row = self._row(history, node, where)
        except InputError as error:
            self.is_known = False
            self.faults.adopt(error)
            return
        draft = self.context.draft
        if history == (START,):
            draft.start = row
        else:
            draft.rows[history], self.row_lines[history] = row, node.line
            for _, use_case in draft.use_cases.values():
                use_case.rows[history] = row

    def _row(self, history: Names, node: Node, where: str) -> dict[str, float]:
        reader, context = self.reader, self.context
        if isinstance(node.value, list) or not node.value:
            reader.refuse(node, where, "say what comes next: a module, END, or {a: 0.3, END: 0.7}.")
        entries = node.value if isinstance(node.value, dict) else {node.value: Node("1", node.line)}
        row: dict[str, float] = {}
        for target, value in entries.items():
            if not context.is_module(target) and target != END:
                reader.report(value, where, context.unknown_module(target, END))
                continue
            try:
                row[target] = reader.number(value, f"{where}.{target}")
            except InputError as error:
                self.faults.adopt(error)
            else:
                context.keep_formula(
                    value, *(("start",) if history == (START,) else ("transition", history)), target
                )
        total = sum(row.values())
        if len(row) < len(entries):
            self.is_known = False
        elif context.draft.counted:
            if not 0 < total < math.inf:
                reader.refuse(node, where, f"the counts sum to {total:g}. Give a finite sum above 0.")
        elif abs(total - 1) > ROW_TOLERANCE:
            self.is_known &= 0 < total < math.inf
            remedy = "Make them sum to 1, or write counts under 'transition_counts'."
            reader.report(node, where, f"the probabilities sum to {total:.10g}. {remedy}")
        elif abs(total - 1) > ROW_NOTICE:
            context.rescaled.append(f"{where} ({total:.10g})")
        return row
