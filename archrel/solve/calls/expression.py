"""A model's calls compiled into one expression, a directed acyclic graph but for recursion.

Each module's work is compiled once and shared by its callers, so the size follows that of the model and not
its number of paths. Every use of a node stands for an independent execution.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Literal, NamedTuple

from archrel.errors import quote
from archrel.model.calls import Handling, Step, callees
from archrel.solve.calls.graph import CallError, CallGraph
from archrel.solve.calls.operators import (
    Choice,
    Leaf,
    Node,
    Outage,
    Pair,
    Quorum,
    Recursion,
    Retry,
    Slot,
    operands,
)

# Of the product of the attempts above a choice. Work grows with its square, to about a second a node here.
MAX_NESTED_ATTEMPTS = 1000
SUCCEEDS = 0  # the place of the node that does nothing


class Handled(NamedTuple):
    """One question of handling. The variants of an operation, and the options within it, share theirs."""

    caller: int
    callees: tuple[int, ...]
    handling: Handling


class Block(NamedTuple):
    """The nodes of one component of the call graph."""

    places: range
    recursions: dict[int, int]  # the place of each Recursion node, and that of the work it stands for


class Expression:
    """`work[module]` is the node for all of a visit but the module's own law: its being up, and its steps.

    The outage of a module in `kept` is drawn within the expression, which is right only if one run makes at
    most one call to it, retries aside. Any other outage is a leaf, to be set to 0 or 1 for each outage state.
    """

    def __init__(self, graph: CallGraph, kept: Collection[int] = ()) -> None:
        self.graph, self.model, self._kept = graph, graph.model, kept
        self.nodes: list[Node] = [Leaf()]
        self.has_choice = [False]
        self.work: dict[int, int] = {}
        self.blocks: list[Block] = []
        self.reused: set[int] = set()  # the nodes through which a rounding error could double at each level
        self.alternatives: set[int] = set()  # the nodes whose operands can stand in for each other
        self.handlings: dict[Handled, int] = {}
        self.notices: list[str] = []
        self._places: dict[Node, int] = {}
        self._interfaces = {pair: place for place, pair in enumerate(self.model.interfaces)}
        self._caller = 0
        self._made_by = [0]
        for component in graph.components:
            self._compile(component)
        self.tries = self._tries()

    @cached_property
    def read_singly(self) -> set[int]:
        """The nodes of which something asks about one try alone."""
        tried_once = (node for node, tries in zip(self.nodes, self.tries, strict=True) if tries == 1)
        recursive = (place for block in self.blocks for pair in block.recursions.items() for place in pair)
        visited = (self.work[root] for root in self.graph.roots)
        return {*(operand for node in tried_once for operand in operands(node)), *recursive, *visited}

    @cached_property
    def last_uses(self) -> list[list[int]]:
        """For each block, the nodes that no later block reads. The work of a visit is read at the very end."""
        last = {}
        for number, block in enumerate(self.blocks):
            for place in block.places:
                last[place] = number
                for operand in operands(self.nodes[place]):
                    last[operand] = number
            last |= dict.fromkeys(block.recursions.values(), number)
        for root in self.graph.roots:
            last.pop(self.work[root], None)
        done: list[list[int]] = [[] for _ in self.blocks]
        for place, number in last.items():
            done[number].append(place)
        return done

    def _compile(self, component: list[int]) -> None:
        opening, recursive = len(self.nodes), self.graph.is_recursive(component)
        if recursive:
            self.work |= {module: self._add(Recursion(module)) for module in component}
        found = {}
        for self._caller in component:
            steps = self.model.hierarchy.calls(self._caller)
            found[self._caller] = self._series([self._up(self._caller), *map(self._step, steps)])
        self.reused.update(found.values())
        recursions = {self.work[module]: work for module, work in found.items()} if recursive else {}
        if not recursive:
            self.work |= found
        self.blocks.append(Block(range(opening, len(self.nodes)), recursions))

    def _add(self, node: Node) -> int:
        place = self._places.setdefault(node, len(self.nodes))
        if place == len(self.nodes):
            chooses = isinstance(node, Choice | Outage | Recursion)
            self.has_choice.append(chooses or any(self.has_choice[operand] for operand in operands(node)))
            self.nodes.append(node)
            self._made_by.append(self._caller)
        return place

    def _up(self, module: int) -> int:
        owner = self.model.hierarchy.owner(module)
        if owner not in self.model.records or not self.model.records[owner].can_be_down:
            return SUCCEEDS
        return self._add((Outage if owner in self._kept else Leaf)(Slot("outage", owner), module))

    def _step(self, step: Step, again: bool = False) -> int:
        """With `again`, the step is part of a group that its caller is trying again."""
        node = self._attempts(step, step.attempts, again)
        if step.fallback:
            node = self._add(Pair("fallback", node, self._step(step.fallback, again)))
            self.alternatives.add(node)
        if step.handled is not None:
            node = self._add(Pair("handled", node, self._add(Leaf(self._handled(step, step.handled)))))
        if step.count != 1:
            counts = step.counts
            node = self._choice(list(counts.values()), [self._power("series", node, n) for n in counts])
        return self._choice(step.probability, [node, SUCCEEDS]) if step.probability else node

    def _attempts(self, step: Step, attempts: int, again: bool) -> int:
        if step.call is not None:
            callee = self.model.number(step.call)
            first = self._arrival(callee, again)
            later = self._arrival(callee, True) if attempts > 1 else first
            return self._retry(first, later, self.work[callee], attempts)
        if attempts == 1:
            return self._group(step, again)
        if step.one_of:  # the choice is kept, so it is the chosen option that is tried again
            tried = [option if _is_bare(option) else Step(calls=(option,)) for option in step.one_of]
            return self._choice(step.shares, [self._attempts(option, attempts, again) for option in tried])
        group = self._group(step, again)
        if not self.has_choice[group]:
            return self._retry(group, self._group(step, True), SUCCEEDS, attempts)
        called = map(self.model.number, callees(step.members))
        if any(self.model.hierarchy.inherited(callee, "failure_on_retry") for callee in called):
            self.notices.append(
                f"{step.where or quote(self.model.modules[self._caller])}: this retried group holds a choice, so "
                "its calls fail by their ordinary laws on a retry too. Put 'attempts' on the calls to use "
                "'failure_on_retry'."
            )
        return self._retry(SUCCEEDS, SUCCEEDS, group, attempts)

    def _group(self, step: Step, again: bool) -> int:
        members = [self._step(member, again) for member in step.members]
        if step.one_of:
            return self._choice(step.shares, members)
        if not step.any:
            return self._series(members)
        self.alternatives.add(node := self._add(Quorum(tuple(members), step.need)))
        return node

    def _arrival(self, callee: int, again: bool) -> int:
        """The interface, and then the callee's own law."""
        hierarchy = self.model.hierarchy
        retried = again and hierarchy.inherited(callee, "failure_on_retry") is not None
        own = self._add(Leaf(Slot("retry" if retried else "law", callee), callee))
        place = hierarchy.interface(self._interfaces, self._caller, callee) if self._interfaces else -1
        return own if place < 0 else self._series([self._add(Leaf(Slot("interface", place), callee)), own])

    def _retry(self, first: int, again: int, work: int, attempts: int) -> int:
        if attempts == 1:
            return self._series([first, work])
        if self.has_choice[work]:
            node = self._add(Retry(first, again, work, attempts))
        else:  # the tries are independent, so each is the fallback of the one before
            rest = self._power("fallback", self._series([again, work]), attempts - 1)
            node = self._add(Pair("fallback", self._series([first, work]), rest))
        self.reused.add(node)
        return node

    def _series(self, nodes: Sequence[int]) -> int:
        working = [node for node in nodes if node != SUCCEEDS] or [SUCCEEDS]
        return reduce(lambda first, second: self._add(Pair("series", first, second)), working)

    def _power(self, operator: Literal["series", "fallback"], node: int, count: int) -> int:
        """`count` independent executions, by repeated squaring."""
        if count < 2 or node == SUCCEEDS:
            return node if count else SUCCEEDS
        half = self._power(operator, node, count // 2)
        self.reused.add(square := self._add(Pair(operator, half, half)))
        return self._add(Pair(operator, square, node)) if count % 2 else square

    def _choice(self, chances: Sequence[float], options: Sequence[int]) -> int:
        merged: dict[int, float] = {}
        for chance, option in zip(chances, options, strict=True):
            if chance:
                merged[option] = merged.get(option, 0.0) + chance
        return next(iter(merged)) if len(merged) == 1 else self._add(Choice((*merged.values(),), (*merged,)))

    def _handled(self, step: Step, handling: Handling) -> Slot:
        model, base = self.model, self.model.hierarchy.base
        targets = (base(model.number(name)) for name in callees([replace(step, fallback=None)]))
        question = Handled(base(self._caller), tuple(dict.fromkeys(targets)), handling)
        return Slot("handled", self.handlings.setdefault(question, len(self.handlings)))

    def _tries(self) -> list[int]:
        """For each node, how many tries with the same choices its callers ask about at once."""
        tries = [1] * len(self.nodes)
        for block in reversed(self.blocks):
            most = max((tries[place] for place in block.recursions), default=1)
            for place in (*block.recursions, *block.recursions.values()):
                tries[place] = max(tries[place], most) if self.has_choice[place] else 1
            for place in reversed(block.places):
                node = self.nodes[place]
                asked = tries[place] * (node.attempts if isinstance(node, Retry) else 1)
                if asked > MAX_NESTED_ATTEMPTS:
                    raise CallError(
                        f"the attempts from the entry down to the calls of "
                        f"{quote(self.model.modules[self._made_by[place]])} multiply to {asked:,}, with choices "
                        f"beneath them. The limit is {MAX_NESTED_ATTEMPTS:,}. Lower 'attempts' at the outer levels: "
                        "that model's reliability is a lower bound on this one's.",
                        self._made_by[place],
                    )
                for operand in operands(node) if asked > 1 else ():
                    if self.has_choice[operand]:
                        tries[operand] = max(tries[operand], asked)
        return tries


def _is_bare(step: Step) -> bool:
    return step.attempts == step.count == 1 and not (step.fallback or step.handled or step.probability)
