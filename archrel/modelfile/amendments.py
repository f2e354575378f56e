"""Apply the steps that a model file states to a caller whose calls were learned from traces.

A stated call that was also learned changes only the keys that it states. A stated group replaces the learned
calls to its members. A step whose callees the traces never showed is added.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NoReturn

from archrel.errors import listing, quote, suggest
from archrel.files.reader import keyword
from archrel.files.yaml_tree import Node
from archrel.model.call_sites import callees
from archrel.model.calls import Step, lower, transformed, walk
from archrel.modelfile.fields import ModelContext
from archrel.modelfile.steps import POLICIES, read_steps


def amend_learned(context: ModelContext, caller: str, node: Node, where: str) -> None:
    """Apply the steps stated for `caller` to it and to all its operations."""
    items = node.value if isinstance(node.value, list) else [node]
    for item, stated in zip(items, read_steps(context, node, where), strict=False):
        if stated.call is not None or stated.members:  # any other was faulty, and has been reported
            with context.faults.catching():
                _Amendment(context, caller, item, stated).apply()


class _Amendment:
    """One stated step, to be applied to the learned calls of `caller` and of its operations."""

    def __init__(self, context: ModelContext, caller: str, node: Node, stated: Step) -> None:
        self.context, self.draft, self.node, self.stated = context, context.draft, node, stated
        self.caller = caller
        self.callers = [name for name in self.draft.modules if caller in self.draft.lineage(name)]
        self.learned_callees = callees(
            lower(step for name in self.callers for step in self.draft.modules[name].calls)
        )

    def apply(self) -> None:
        targets = callees(self.stated.target)
        matches = {name for target in targets for name in self._called(target)}
        if not matches:
            self._add()
        elif self.stated.call is None:
            self._regroup(matches)
        else:
            self._change(matches)

    def _called(self, name: str) -> list[str]:
        """Return the learned callees that are `name` itself, or its operations or their variants."""
        return [callee for callee in self.learned_callees if name in self.draft.lineage(callee)]

    def _resolved(self, step: Step) -> Step:
        """Return the step with a call to a module redirected to its operation, if only one can be meant.

        Learned calls belong to operations, so a call to the bare module would skip them.
        """
        if step.call is None or self.draft.modules[step.call].parent is not None:
            return step
        modules = self.draft.modules
        candidates = self._called(step.call) or [
            name for name in modules if name != step.call and step.call in self.draft.lineage(name)
        ]
        if len(candidates) > 1 and any(modules[name].calls for name in candidates):
            self._refuse(
                f"{quote(step.call)} has operations with calls of their own. Name one of {listing(candidates)}."
            )
        return replace(step, call=candidates[0]) if len(candidates) == 1 else step

    def _change(self, matches: set[str]) -> None:
        """Copy the keys that the stated call has in the file to each learned call to one of `matches`."""
        written = set(map(keyword, self.node.value)) if isinstance(self.node.value, dict) else set()
        keys = {"handled" if key == "optional" else key for key in written & set(POLICIES)}
        stated = self.stated
        if stated.fallback:
            stated = replace(stated, fallback=transformed([stated.fallback], self._resolved)[0])
        values = {key: getattr(stated, key) for key in keys}
        if any(key[:2] == ("step", stated.where) for key in self.context.formulas):
            values["where"] = stated.where  # a step's formulas are looked up by its location
        for name in self.callers:
            steps = self.draft.modules[name].calls
            for group in walk(steps) if "handled" in keys else ():
                if matches & {member.call for member in group.any}:
                    self._refuse(
                        f"{quote(stated.call)} was learned as one of an 'any' of {listing(callees(group.target))}, "
                        "which its handling does not change. State them all, as 'calls' or as an 'any' with its 'need'."
                    )
            self.draft.update(
                name, calls=transformed(steps, lambda s: replace(s, **values) if s.call in matches else s)
            )

    def _regroup(self, matches: set[str]) -> None:
        """Remove the learned calls to `matches`, and append the stated group to each caller that made one."""
        group = transformed([self.stated], self._resolved)[0]
        self._note(
            f"this step replaces the learned calls to {listing(sorted(matches))}, and is taken once, last."
        )
        for name in self.callers:
            if matches & set(callees(lower(steps := self.draft.modules[name].calls))):
                self.draft.update(name, calls=(*transformed(steps, partial(_without, matches)), group))

    def _add(self) -> None:
        """Append the stated step. A module with operations is refused, as any of them might make the call."""
        if self.draft.modules[self.caller].parent is None and len(self.callers) > 1:
            known = dict.fromkeys(
                name for callee in self.learned_callees for name in self.draft.lineage(callee)
            )
            hint = f" {suggest(self.stated.call, known)}" if self.stated.call and known else ""
            self._refuse(
                f"in the traces {quote(self.caller)} makes no such call.{hint} "
                "To add one, list it under one of its operations."
            )
        self._note("this step is added to the calls that were learned.")
        step = transformed([self.stated], self._resolved)[0]
        for name in self.callers:
            self.draft.update(name, calls=(*self.draft.modules[name].calls, step))

    def _note(self, notice: str) -> None:
        self.context.reader.notices.append(f"{self.stated.where}: {notice}")

    def _refuse(self, message: str) -> NoReturn:
        self.context.reader.refuse(self.node, self.stated.where, message)


def _without(removed: set[str], step: Step) -> Step:
    """Return the step without the calls to `removed`, for use with `transformed`.

    Such a call becomes an empty step. An empty step always succeeds, so it is dropped where it would be a
    fallback or a member of an `any`.
    """
    if step.call in removed:
        return Step(step.weight)
    members = tuple(member for member in step.any if callees(member.tree))
    fallback = step.fallback if step.fallback and callees(step.fallback.tree) else None
    return replace(step, any=members, need=max(min(step.need, len(members)), 1), fallback=fallback)
