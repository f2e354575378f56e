"""Turns the syntax tree of a diagram (`drawn.py`) into the steps of a scenario (`interaction.py`).

Participants' names become modules, guards become numbers, and each ref is replaced by the diagram it names.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from archrel.design.interaction import FileLocation, Leave, Loop, Message, Participant, Step, Steps
from archrel.design.readers import guards, loop_counts
from archrel.design.readers.documents import indices_named
from archrel.design.readers.drawn import (
    GATES,
    MAX_DEPTH,
    MAX_MESSAGES,
    Arrow,
    DiagramEntry,
    Fragment,
    Item,
    Operand,
    Ref,
    cite,
    fault,
    fold_name,
    too_deep,
)
from archrel.design.readers.fragments import Fragments
from archrel.errors import Faults, InputError, listing, quote, suggest
from archrel.expressions import TIME
from archrel.files.reader import Reader
from archrel.files.yaml_tree import Node
from archrel.model.flow import name_fault

# The limit on the unanswered calls that are remembered for one caller and callee, and on the pairs of caller
# and callee that are carried into a block with branches.
_MAX_REMEMBERED = 100


@dataclass(frozen=True)
class ChosenDiagram:
    """The diagram of a scenario, and all the diagrams of its file, which its refs may name."""

    entry: DiagramEntry
    siblings: Sequence[DiagramEntry]


class _TooLarge(Exception):
    """A scenario exceeds MAX_MESSAGES.

    This must stop the work at once, whereas an InputError would be collected and the work would go on.
    """


class Resolver:
    """Resolves the diagrams of one model, and records the modules, calls and assumptions found in them.

    `scenarios` has the diagram of each scenario, or None for one that is given as counts. `listed_modules`
    has the names under `modules` in the model file.
    """

    def __init__(
        self, reader: Reader, scenarios: Mapping[str, ChosenDiagram | None], listed_modules: Collection[str]
    ) -> None:
        self.reader, self.scenarios, self.listed_modules = reader, scenarios, listed_modules
        self.modules: dict[str, None] = {}  # an ordered set, in the order of first appearance
        self.actors: dict[str, list[str]] = {}  # the labels of each actor
        self.labels: dict[str, set[str]] = {}  # all the names that the diagrams have for each module
        self.referred: set[str] = set()  # the scenarios that some ref refers to
        # Where messages between two modules are drawn, by (sender, receiver).
        self.calls: dict[tuple[str, str], set[FileLocation]] = {}
        # A ref may name a scenario by its key, or else by its diagram's title or file.
        self._scenario_by_name = {
            fold_name(title): name
            for name, chosen in scenarios.items()
            if chosen
            for title in (
                *chosen.entry.names,
                *[Path(chosen.entry.location.file).name] * (len(chosen.siblings) == 1),
            )
        } | {fold_name(name): name for name in scenarios}
        self._assumed: dict[str, set[FileLocation]] = {}  # where each assumption was made, by its notice
        self._fragments = Fragments(reader.scope, self.assume)
        # The scenario's diagram, followed by those of the refs that are being expanded.
        self._open_diagrams: list[ChosenDiagram] = []
        self._faults = Faults()
        self._size = 0  # the messages and blocks of this scenario so far
        # The loop depth of each call that has no reply yet, by (caller, callee).
        self._unanswered: dict[tuple[Participant, Participant], tuple[int, ...]] = {}
        self._loop_depth = 0

    def steps(self, chosen: ChosenDiagram) -> Steps:
        """The steps of one scenario. All the faults of its diagrams are raised together."""
        self._open_diagrams, self._faults, self._size = [], Faults(), 0
        self._unanswered, self._loop_depth = {}, 0
        try:
            steps = self._diagram(chosen, 0)
        except _TooLarge:
            message = (
                f"with its refs, this diagram has more than {MAX_MESSAGES:,} messages and blocks. Use loops."
            )
            raise fault(message, chosen.entry.location) from None
        self._faults.check()
        return steps

    def notices(self) -> list[str]:
        """The notices for all the scenarios that were resolved so far."""
        notices = [f"{cite(locations)}: {what}" for what, locations in self._assumed.items()]
        if both := [name for name in self.actors if name in self.modules or name in self.listed_modules]:
            notices.append(
                f"{listing(both)}: drawn as an actor, and there outside the system, but a module elsewhere. "
                "Draw it the same way everywhere."
            )
        labels = (label for labels in self.actors.values() for label in labels)
        if unvisited := [
            label
            for label in dict.fromkeys(labels)
            if label in self.listed_modules and label not in self.modules
        ]:
            notices.append(
                f"{listing(unvisited)}: listed as a module, but drawn only as an actor, which is never visited. "
                "Draw it as a participant."
            )
        return notices

    def assume(self, what: str, location: FileLocation) -> None:
        """Record an assumption. One notice lists all the locations at which the same one was made."""
        self._assumed.setdefault(what, set()).add(location)

    def _diagram(self, chosen: ChosenDiagram, depth: int) -> Steps:
        diagram = chosen.entry.read()
        if not diagram.body:
            raise fault("this diagram has no message. Draw one, or name another file.", chosen.entry.location)
        self.reader.notices += diagram.notices
        self._open_diagrams.append(chosen)
        try:
            return self._body(diagram.body, depth, False)
        finally:
            self._open_diagrams.pop()

    def _body(self, body: Sequence[Item], depth: int, nested: bool) -> Steps:
        """Resolve a sequence of items, and collect their faults.

        `nested` says that a block such as `alt` lies between these items and the innermost loop, or the
        diagram if there is no loop. A `break` there exits more than that block, which needs a notice.
        """
        steps: list[Step] = []
        for item in body:
            self._size += 1
            if self._size > MAX_MESSAGES:
                raise _TooLarge
            location = item.operands[0].location if isinstance(item, Fragment) else item.location
            try:
                if isinstance(item, Arrow):
                    steps.append(self._message(item))
                elif depth >= MAX_DEPTH:
                    raise too_deep(location)
                elif isinstance(item, Ref):
                    steps += self._ref(item, depth + 1)
                else:
                    steps += self._fragment(item, depth + 1, nested)
            except InputError as error:
                self._faults.adopt(error if error.faults[0].file else fault(str(error), location))
        return tuple(steps)

    # Messages

    def _message(self, arrow: Arrow) -> Message:
        sender, receiver = self._participant(arrow.sender), self._participant(arrow.receiver)
        if sender.kind == receiver.kind == "module" and sender != receiver:
            self.calls.setdefault((sender.name, receiver.name), set()).add(arrow.location)
        if guards.setting(arrow.label, "p") is not None:
            self.assume(
                "a probability on a message is not used. Put the message in an 'opt' block.", arrow.location
            )
        if guards.setting(arrow.label, "n") is not None:
            self.assume(
                "a count on a message is not used. Put the message in a 'loop' block.", arrow.location
            )
        time = None
        if (text := guards.setting(arrow.label, "t")) is not None:
            scope = self.reader.scope
            time = scope.value(text, TIME)
            if time < 0:
                raise InputError(f"the time {quote(text)} is negative. Give 0 or more.")
            if scope.saw_bare:
                self.reader.mark_bare(Node(text), cite([arrow.location]))
            if receiver.kind != "module":
                self.assume("the time of a message that leaves the system is not counted.", arrow.location)
        answers = self._match_reply(sender, receiver, arrow.reply)
        return Message(sender, receiver, arrow.reply, time, arrow.location, arrow.asynchronous, answers)

    def _match_reply(self, sender: Participant, receiver: Participant, reply: bool) -> bool:
        """Record a call, or match a reply to the latest unanswered call. Return whether it answers one.

        A reply that is inside more loops than its call does not count as the answer, because it is sent many
        times for the one call.
        """
        if reply and (calls := self._unanswered.pop((receiver, sender), ())):
            if calls[1:]:
                self._unanswered[receiver, sender] = calls[:-1]
            return calls[-1] >= self._loop_depth
        if not reply:
            calls = self._unanswered.get((sender, receiver), ())
            self._unanswered[sender, receiver] = (*calls[-_MAX_REMEMBERED:], self._loop_depth)
        return False

    def _participant(self, name: str) -> Participant:
        """The gate, actor or module that a name in the current diagram stands for.

        A module is named by the first of the participant's names and labels that the model lists, or else by
        the name as it is drawn.
        """
        if name in GATES:  # each level of refs has its own gates, which lead to the enclosing diagram
            return Participant(f"{name}{len(self._open_diagrams)}", "gate")
        diagram = self._open_diagrams[-1].entry.read()
        if any(name in chosen.entry.read().actors for chosen in self._open_diagrams):
            self.actors[name] = [label for label in diagram.labels.get(name, ()) if label != name]
            return Participant(name, "actor")
        names = [name, *diagram.labels.get(name, ()), *(part.strip() for part in name.split(":", 1))]
        module = next((other for other in names if other in self.listed_modules), name)
        if reason := name_fault(module):
            raise InputError(f"{quote(module)}: {reason}")
        self.modules[module] = None
        self.labels.setdefault(module, set()).update(filter(None, names))
        return Participant(module)

    def _ref(self, ref: Ref, depth: int) -> Steps:
        """The steps of the diagram that a ref names. If there is none, the ref is left out with a notice.

        A link by id in XMI comes first, then a scenario of that name, then a diagram of that name in the same
        file.
        """
        siblings = self._open_diagrams[-1].siblings
        in_same_file = [entry for entry in siblings if ref.target and entry.key == ref.target]
        name = ref.name if ref.name in self.scenarios else self._scenario_by_name.get(fold_name(ref.name))
        if name is not None and not in_same_file:
            chosen = self.scenarios[name]
            if chosen is None:
                raise InputError(
                    f"the scenario {quote(name)} has only counts, which a ref cannot use. Draw it."
                )
        elif (
            len(
                in_same_file := in_same_file
                or [siblings[index] for index in indices_named(siblings, ref.name)]
            )
            == 1
        ):
            chosen = ChosenDiagram(in_same_file[0], siblings)
        else:
            hint = suggest(ref.name, self.scenarios)
            hint = hint if hint.endswith("?") else "To count it, list it under 'scenarios'."
            self.assume(f"the ref {quote(ref.name)} names no scenario, and is left out. {hint}", ref.location)
            return ()
        if any(chosen.entry is outer.entry for outer in self._open_diagrams):
            raise InputError(f"the ref {quote(ref.name)} leads back to itself. Use a loop instead.")
        self.referred.update(
            key for key, other in self.scenarios.items() if other and other.entry is chosen.entry
        )
        # In a loop of one pass, a `break` ends only the diagram that is referred to.
        return (Loop(self._diagram(chosen, depth)),)

    # Fragments

    def _fragment(self, fragment: Fragment, depth: int, nested: bool) -> Steps:
        kind, operands = fragment.kind, fragment.operands
        first = operands[0]
        repeated = kind == "loop" or (kind == "group" and self._fragments.group_count(first) is not None)
        inside = not repeated and (nested or kind != "group")
        self._loop_depth += repeated
        try:
            bodies = self._bodies(fragment, depth, inside)
        finally:
            self._loop_depth -= repeated
        if kind == "par":
            if sum(map(bool, bodies)) > 1:
                self.assume("the branches of 'par' are counted one after the other.", first.location)
            return tuple(
                step for pair in zip(operands, bodies, strict=True) for step in self._fragments.part(*pair)
            )
        if kind == "critical" and len(operands) > 1:
            return (
                *self._fragments.part(first, bodies[0]),
                self._fragments.choice(operands[1:], bodies[1:], optional=True),
            )
        if kind in ("alt", "opt") or (kind == "group" and len(operands) > 1 and not repeated):
            return (self._fragments.choice(operands, bodies, optional=len(operands) == 1),)
        body = bodies[0]
        if len(operands) > 1:  # PlantUML allows `else` in any block
            body = (
                self._fragments.choice([Operand("", first.location), *operands[1:]], bodies, optional=False),
            )
        if kind == "loop":
            guards.check_length(first.guard)
            return (
                self._fragments.loop(
                    first, body, loop_counts.passes(first.guard, self.reader.scope.parameters)
                ),
            )
        if kind == "break":
            if nested:
                what = "'break' is taken to leave the nearest loop, or else the scenario, not only its own block."
                self.assume(what, first.location)
            return (self._fragments.choice([first], [(*body, Leave())], optional=True),)
        return self._fragments.part(first, body)

    def _bodies(self, fragment: Fragment, depth: int, nested: bool) -> list[Steps]:
        """Resolve the body of each branch.

        Branches that exclude each other all start from the same unanswered calls, so each may answer the same
        call.
        """
        if fragment.kind in ("par", "critical") or (len(fragment.operands) == 1 and fragment.kind != "break"):
            return [self._body(operand.body, depth, nested) for operand in fragment.operands]
        before, bodies = dict(list(self._unanswered.items())[-_MAX_REMEMBERED:]), []
        after = dict(before) if fragment.kind == "break" else {}
        for operand in fragment.operands:
            self._unanswered = dict(before)
            bodies.append(self._body(operand.body, depth, nested))
            after = self._unanswered | after
        self._unanswered = after
        return bodies
