"""Chooses the calls of test scenarios so that every option among them is taken in few runs.

The calls form an AND/OR graph. An option is open until some scenario has taken it, and a breadth-first
spanning tree of the graph leads to each open option. Where no open option lies ahead, a choice takes the
option with the fewest calls, which also ends every recursion. Nothing fails in a scenario, so no fallback is
called. A step with a `count` or `probability` has two options at most: it is made, or it is skipped.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import assert_never

from archrel.model.architecture import Architecture
from archrel.model.call_sites import outline
from archrel.model.calls import Call, Choice, Outline, Repeat, Series
from archrel.solve.simulation.effort import MAX_KEPT, too_much_to_cover


@dataclass(eq=False)
class _Node:
    """A node of the graph. It executes all its `members` in turn, `times` times, or as a choice just one."""

    members: list[_Node] = field(default_factory=list)
    is_choice: bool = False
    times: int = 1
    module: int | None = None  # the module that is visited or called before the members run, if any
    parent: _Node | None = None  # the node above it in the spanning tree
    is_open: bool = False  # whether it is an option that no scenario has taken yet
    open_beneath: int = 0  # the open options beneath it in the spanning tree, itself included
    fewest: float = math.inf  # the fewest visits and calls with which it can be executed


class CallCover:
    """Gives the calls of visits to the modules `roots`, and remembers which options they have taken."""

    def __init__(self, model: Architecture, roots: Iterable[int]) -> None:
        self._model, self._visits, self._left = model, dict[int, _Node](), MAX_KEPT
        nodes = [self._visit(root) for root in roots]
        seen = set(nodes)
        for node in nodes:  # grows as the search goes on
            if node.module is not None:
                node.members = [self._step(outline(step.tree)) for step in model.hierarchy.calls(node.module)]
            for member in node.members:
                if member not in seen:
                    seen.add(member)
                    member.parent, member.is_open = node, node.is_choice
                    nodes.append(member)
        for node in reversed(nodes):
            node.open_beneath += node.is_open
            if node.parent:
                node.parent.open_beneath += node.open_beneath
        while sum(map(_relax, reversed(nodes))):  # the Bellman-Ford iteration for `fewest`
            pass

    def has_open_options(self, root: int) -> bool:
        return self._visits[root].open_beneath > 0

    def visit(self, root: int) -> Iterator[tuple[int, int]]:
        """Yield the module and then all that its visit calls, in order, each with its depth of calls."""
        pending = [(self._visits[root], 0, True)]
        while pending:
            node, depth, in_tree = pending.pop()
            if node.fewest > self._left:
                raise too_much_to_cover()
            if node.module is not None:
                yield node.module, depth
                depth, self._left = depth + 1, self._left - 1
            members = [_choose(node, in_tree)] if node.is_choice else node.members * node.times
            pending += [(member, depth, in_tree and member.parent is node) for member in reversed(members)]

    def _visit(self, module: int) -> _Node:
        return self._visits.setdefault(module, _Node(module=module))

    def _step(self, step: Outline) -> _Node:
        """The node for a step at its smallest count above 0, with an option to skip it if a run can."""
        repeat = step if isinstance(step, Repeat) else Repeat(step)
        body = self._body(repeat.body)
        made, skipped = repeat.probability or (1.0, 0.0)
        times = min(filter(None, repeat.counts), default=0)
        if not (made and times):
            return _Node()
        body = _Node([body], times=times)
        return _Node([body, _Node()], is_choice=True) if skipped or 0 in repeat.counts else body

    def _body(self, body: Outline) -> _Node:
        match body:
            case Call():
                return self._visit(self._model.number(body.callee))
            case Series():
                return _Node([*map(self._step, body.members)])
            case Choice():
                options = zip(body.options, body.shares, strict=True)
                return _Node(
                    [_Node([self._step(option)]) for option, share in options if share], is_choice=True
                )
            case Repeat():
                return self._step(body)
            case _:
                assert_never(body)


def _relax(node: _Node) -> bool:
    """Recompute the node's `fewest` from its members, and return whether it fell."""
    beneath = [member.fewest for member in node.members]
    fewest = min(beneath) if node.is_choice else node.times * sum(beneath) + (node.module is not None)
    node.fewest, lowered = fewest, fewest < node.fewest
    return lowered


def _choose(choice: _Node, in_tree: bool) -> _Node:
    """Pick an option of the choice, and mark it as taken.

    An option that only leads to open ones is preferred just while the scenario follows the spanning tree
    (`in_tree`). Off the tree, a recursion might never get there.
    """
    for option in choice.members:
        if option.is_open or (in_tree and option.open_beneath):
            above = option if option.is_open else None
            option.is_open = False
            while above:
                above.open_beneath -= 1
                above = above.parent
            return option
    return min(choice.members, key=lambda option: option.fewest)
