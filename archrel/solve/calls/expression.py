"""Compile the calls of a model into one expression of probabilities.

The expression is a directed acyclic graph, except where the calls are recursive. Each module's steps are
compiled once and shared by its callers, so the size follows that of the model and not its number of paths.
Although nodes are shared, each use of a node stands for an independent execution. A node is identified by its
index in `Expression.nodes`.

A try is one execution of a node. A choice is a random outcome that stays the same in all the tries of a
retry, such as which option runs. A slot names an input probability. `operators.py` says more about these.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cached_property, reduce
from typing import Literal, NamedTuple, assert_never

from archrel.errors import quote
from archrel.model import calls
from archrel.model.architecture import Architecture
from archrel.model.call_sites import callees
from archrel.model.calls import Handling
from archrel.solve.calls.graph import CallError, CallGraph, operations_called
from archrel.solve.calls.operators import (
    Choice,
    Leaf,
    Operator,
    Outage,
    Pair,
    Quorum,
    Recursion,
    Retry,
    Slot,
    operands,
)

# The limit on nested attempts, multiplied together, above a random choice. The time to solve a node grows
# with the square of that product, and is about a second at this limit.
MAX_NESTED_ATTEMPTS = 1000
SUCCEEDS = 0  # the index of the node that does nothing, and so always succeeds


class HandledCall(NamedTuple):
    """A step that has the key `handled`, identified by its caller, its callees and that key's value.

    Steps that agree in all three count as one, even in different variants or options of the caller. They
    share a slot, so that they change together.
    """

    caller: int
    callees: tuple[int, ...]
    handling: Handling

    @classmethod
    def of(cls, model: Architecture, caller: int, target: calls.Node, handling: Handling) -> HandledCall:
        return cls(model.hierarchy.base(caller), operations_called(model, target), handling)


class CompiledComponent(NamedTuple):
    """The nodes of one strongly connected component of the call graph. Its Recursion nodes come first."""

    nodes: range
    recursions: dict[int, int]  # maps each Recursion node to the node of the work that it refers to


class Expression:
    """The compiled calls of every module that a run can reach.

    `work[module]` is the node for the work of a visit to the module, which is everything but the module's own
    failure law: the module must be up, and its steps must succeed.

    An outage lasts for a whole run, and it is compiled in one of two ways. For a module in `drawn` it is a
    random choice, drawn where the module is called. That is correct only if a run makes at most one call to
    the module, not counting retries. For any other module it is a leaf, whose probability must be set to 0 or
    1 for each combination of outages that is solved.

    `tree_of` returns the steps to compile for a module. By default they are the model's own.
    """

    def __init__(
        self,
        graph: CallGraph,
        drawn: Collection[int] = (),
        tree_of: Callable[[int], calls.Node] | None = None,
    ) -> None:
        self.graph, self.model, self._drawn = graph, graph.model, drawn
        self.nodes: list[Operator] = [Leaf()]
        self.has_choice = [False]  # for each node, whether a random choice lies in or beneath it
        self.work: dict[int, int] = {}
        self.components: list[CompiledComponent] = []
        # The nodes that may be used many times over, so that a rounding error in them could double at each
        # level above. The forward pass rescales their chances of success and failure to sum to 1.
        self.reused: set[int] = set()
        self.alternatives: set[int] = set()  # the nodes of the model's fallbacks and k-out-of-n groups
        self.handlings: dict[HandledCall, Slot] = {}  # in the order of the slots' numbers
        self.notices: list[str] = []
        self._indices: dict[Operator, int] = {}
        self._caller = 0  # the module whose steps are being compiled
        self._made_by = [0]  # for each node, the module whose steps first needed it
        for component in graph.components:
            self._compile(component, tree_of or self.model.hierarchy.tree)
        self.tries = self._tries()

    @cached_property
    def needed_once(self) -> set[int]:
        """The nodes whose chance of success in a single try is needed."""
        tried_once = (node for node, tries in zip(self.nodes, self.tries, strict=True) if tries == 1)
        recursive = (index for part in self.components for pair in part.recursions.items() for index in pair)
        visited = (self.work[root] for root in self.graph.roots)
        return {*(operand for node in tried_once for operand in operands(node)), *recursive, *visited}

    @cached_property
    def last_uses(self) -> list[list[int]]:
        """For each component, the nodes whose results can be freed once it is solved.

        The work of a module that the chain visits is never listed, since it is the result of the whole pass.
        """
        last = {}
        for number, component in enumerate(self.components):
            for index in component.nodes:
                last[index] = number
                for operand in operands(self.nodes[index]):
                    last[operand] = number
            last |= dict.fromkeys(component.recursions.values(), number)
        for root in self.graph.roots:
            last.pop(self.work[root], None)
        freed: list[list[int]] = [[] for _ in self.components]
        for index, number in last.items():
            freed[number].append(index)
        return freed

    def _compile(self, modules: list[int], tree_of: Callable[[int], calls.Node]) -> None:
        """Compile one strongly connected component, whose callees outside it are compiled already."""
        first, recursive = len(self.nodes), self.graph.is_recursive(modules)
        if recursive:
            self.work |= {module: self._add(Recursion(module)) for module in modules}
        compiled = {}
        for self._caller in modules:
            up, tree = self._up(self._caller), tree_of(self._caller)
            steps = tree.members if isinstance(tree, calls.Series) else [tree]
            compiled[self._caller] = self._series([up, *(self._step(step, False) for step in steps)])
        self.reused.update(compiled.values())
        recursions = {self.work[module]: work for module, work in compiled.items()} if recursive else {}
        if not recursive:
            self.work |= compiled
        self.components.append(CompiledComponent(range(first, len(self.nodes)), recursions))

    def _step(self, step: calls.Node, again: bool) -> int:
        """Compile a tree of steps and return its node.

        With `again`, the tree is part of a group that is being retried, so its callees' `failure_on_retry`
        applies.
        """
        match step:
            case calls.Call():
                return self._call_site(step, 1, again)
            case calls.Retry():
                return self._call_site(step, step.attempts, again)
            case calls.Series():
                return self._series([self._step(member, again) for member in step.members])
            case calls.Choice():
                return self._choice(step.shares, [self._step(option, again) for option in step.options])
            case calls.Repeat():
                node = self._step(step.body, again)
                counts = step.counts
                node = self._choice(list(counts.values()), [self._power("series", node, n) for n in counts])
                return self._choice(step.probability, [node, SUCCEEDS]) if step.probability else node
            case calls.Quorum():
                members = tuple(self._step(member, again) for member in step.members)
                self.alternatives.add(node := self._add(Quorum(members, step.need)))
                return node
            case calls.Fallback():
                pair = Pair("fallback", self._step(step.body, again), self._step(step.fallback, again))
                self.alternatives.add(node := self._add(pair))
                return node
            case calls.Handler():
                node = self._step(step.body, again)
                slot = self._handling_slot(
                    HandledCall.of(self.model, self._caller, step.target, step.handling)
                )
                return self._add(Pair("handled", node, self._add(Leaf(slot))))
            case _:
                assert_never(step)

    def _call_site(self, step: calls.Call | calls.Retry, attempts: int, again: bool) -> int:
        """Compile a call or a retried group. A subclass overrides this to try other numbers of attempts."""
        if isinstance(step, calls.Retry):
            return self._attempts(step.body, attempts, again, step.where)
        return self._attempts(step, attempts, again)

    def _attempts(self, body: calls.Node, attempts: int, again: bool, where: str = "") -> int:
        """Compile up to `attempts` tries of the body. `where` is its location in the file, for a notice."""
        if isinstance(body, calls.Call):
            callee = self.model.number(body.callee)
            first = self._arrival(callee, again)
            later = self._arrival(callee, True) if attempts > 1 else first
            return self._retry(first, later, self.work[callee], attempts)
        if isinstance(body, calls.Choice):  # a retry runs the same option, so each option gets the attempts
            options = [
                self._call_site(option, attempts, again)
                if isinstance(option, calls.Call)
                else self._attempts(option, attempts, again, location)
                for option, location in zip(body.options, body.wheres, strict=True)
            ]
            return self._choice(body.shares, options)
        group = self._step(body, again)
        if not self.has_choice[group]:
            return self._retry(group, self._step(body, True), SUCCEEDS, attempts)
        called = map(self.model.number, callees(body))
        if any(self.model.hierarchy.inherited(callee, "failure_on_retry") for callee in called):
            self.notices.append(
                f"{where or quote(self.model.modules[self._caller])}: this retried group holds a choice, so "
                "its calls fail by their ordinary laws on a retry too. Put 'attempts' on the calls to use "
                "'failure_on_retry'."
            )
        return self._retry(SUCCEEDS, SUCCEEDS, group, attempts)

    def _add(self, node: Operator) -> int:
        """Add the node, unless an equal one exists already, and return its index."""
        index = self._indices.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            chooses = isinstance(node, Choice | Outage | Recursion)
            self.has_choice.append(chooses or any(self.has_choice[operand] for operand in operands(node)))
            self.nodes.append(node)
            self._made_by.append(self._caller)
        return index

    def _up(self, module: int) -> int:
        """The node that succeeds if the module is up."""
        owner = self.model.hierarchy.owner(module)
        if owner not in self.model.records or not self.model.records[owner].can_be_down:
            return SUCCEEDS
        return self._add((Outage if owner in self._drawn else Leaf)(Slot("outage", owner), module))

    def _arrival(self, callee: int, again: bool) -> int:
        """The node for the start of a call, which crosses the interface and then meets the callee's law."""
        retried = again and self.model.hierarchy.inherited(callee, "failure_on_retry") is not None
        law = self._add(Leaf(Slot("retry" if retried else "law", callee), callee))
        if (interface := self.model.interface(self._caller, callee)) < 0:
            return law
        return self._series([self._add(Leaf(Slot("interface", interface), callee)), law])

    def _retry(self, first: int, again: int, work: int, attempts: int) -> int:
        """The node for up to `attempts` tries of an arrival (`first` or `again`) followed by `work`."""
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
        nontrivial = [node for node in nodes if node != SUCCEEDS] or [SUCCEEDS]
        return reduce(lambda first, second: self._add(Pair("series", first, second)), nontrivial)

    def _power(self, operator: Literal["series", "fallback"], node: int, count: int) -> int:
        """The node for `count` independent executions joined by `operator`, built by repeated squaring."""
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

    def _handling_slot(self, call: HandledCall) -> Slot:
        return self.handlings.setdefault(call, Slot("handled", len(self.handlings)))

    def _tries(self) -> list[int]:
        """For each node, the number of tries over which the distribution of its failures is needed.

        For a node that contains a choice, this is the largest product of the attempts above it, since all
        those tries share the choice. For any other node it is 1, since its tries are independent.
        """
        tries = [1] * len(self.nodes)
        for component in reversed(self.components):
            most = max((tries[index] for index in component.recursions), default=1)
            for index in (*component.recursions, *component.recursions.values()):
                tries[index] = max(tries[index], most) if self.has_choice[index] else 1
            for index in reversed(component.nodes):
                node = self.nodes[index]
                nested = tries[index] * (node.attempts if isinstance(node, Retry) else 1)
                if nested > MAX_NESTED_ATTEMPTS:
                    raise CallError(
                        f"the attempts from the entry down to the calls of "
                        f"{quote(self.model.modules[self._made_by[index]])} multiply to {nested:,}, with choices "
                        f"beneath them. The limit is {MAX_NESTED_ATTEMPTS:,}. Lower 'attempts' at the outer levels: "
                        "that model's reliability is a lower bound on this one's.",
                        self._made_by[index],
                    )
                for operand in operands(node) if nested > 1 else ():
                    if self.has_choice[operand]:
                        tries[operand] = max(tries[operand], nested)
        return tries
