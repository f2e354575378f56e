"""Whole runs of a model with calls or outages, for many scenarios at once.

The chain stays on top: a visit survives if the module's own work does, and then its calls.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Floats, Ints, Sparse, sums
from archrel.markov.batch import Batch
from archrel.model.calls import chance_of_handling
from archrel.solve.absorbing import interface_chances, visit_chances
from archrel.solve.calls.backward import Question, backward, by_slot
from archrel.solve.calls.expression import Expression
from archrel.solve.calls.forward import Forward
from archrel.solve.calls.operators import Leaf, Outage, Quorum, Retry, Slot
from archrel.solve.calls.tries import Number, Try

# A slot's (success, failure) in each scenario, given the model's own.
Scenarios: TypeAlias = Callable[[Slot, Try], Try]

_MOST_CELLS = 30_000_000  # of floats in one pass, 240 MB at the very most
_MOST_AT_ONCE = 8192  # scenarios; longer arrays fall out of the cache
_RECURSION_ROUNDS = 100  # a typical number, for estimates of cost


class RunModel:
    """The model's own chances, laid out once for any number of `SolvedRuns`. Its laws must be constant."""

    def __init__(self, expression: Expression) -> None:
        self.expression, self.model = expression, expression.model
        model, chain = self.model, self.model.chain
        every = np.arange(len(model.modules))
        self._laws = [side.tolist() for side in model.laws.chances(every, model.time)]
        self._interfaces = [side.tolist() for side in interface_chances(model)]
        self._handlings = [question.handling for question in expression.handlings]
        self.visit_failure, self.visit_survival = visit_chances(model)
        self.pattern = chain.pattern
        self.states_of = _grouped(chain.module)
        self.moves_of = {} if chain.interface is None else _grouped(chain.interface)
        self.moves_of.pop(-1, None)
        self.leaving: Sparse = csr_array(
            (np.ones(chain.moves.nnz), np.arange(chain.moves.nnz), chain.moves.indptr),
            shape=(chain.size, chain.moves.nnz),
        )

    def chances(self, slot: Slot) -> Try:
        """Success and failure. A module is up, and unknown handling is none."""
        if slot.kind == "law":
            return self._laws[1][slot.number], self._laws[0][slot.number]
        if slot.kind == "interface":
            return self._interfaces[1][slot.number], self._interfaces[0][slot.number]
        if slot.kind == "retry":
            law = self.model.hierarchy.inherited(slot.number, "failure_on_retry")
            return law.survival, law.probability
        if slot.kind == "outage":
            return 1.0, 0.0
        return chance_of_handling(self._handlings[slot.number]) or (0.0, 1.0)

    @cached_property
    def cost(self) -> float:
        """About what one scenario costs, in operations on an array's entries."""
        nodes, tries, total = self.expression.nodes, self.expression.tries, 1.0
        for component in self.expression.components:
            for place in component.nodes:
                node, count = nodes[place], tries[place]
                each = 3.0 if count == 1 else 4.0 * (count + 1) ** 2
                if isinstance(node, Retry):
                    each = 4.0 * (count * node.attempts + 1) ** 2 * (count + 1)
                elif isinstance(node, Quorum):
                    each *= 4 * len(node.members) * node.need
                total += each * (_RECURSION_ROUNDS if component.recursions else 1)
        return total + self.pattern.cost

    def at_once(self, *, keep: bool) -> int:
        """How many scenarios one `SolvedRuns` should take."""
        chain, tries = self.model.chain, self.expression.tries
        held = cells = 0
        for component, done_with in zip(self.expression.components, self.expression.last_uses, strict=True):
            held += sum(tries[place] + 1 for place in component.nodes)
            cells = max(cells, held)
            held -= 0 if keep else sum(tries[place] + 1 for place in done_with if place)
        cells += 4 * max(tries) ** 2 + 20 * (chain.size + chain.moves.nnz)
        cells += self.pattern.cells
        return min(max(_MOST_CELLS // max(cells, 1), 1), _MOST_AT_ONCE)


class SolvedRuns:
    """Arrays here have a row for each state, or stored move, of the chain, and a column for each scenario.

    `work` holds the chances that all of a visit but the module's own law succeeds, and that it fails.
    Without `keep` it takes less memory, and has no `calls`, `blame` or `importance`.
    """

    def __init__(self, base: RunModel, count: int, scenarios: Scenarios, *, keep: bool = True) -> None:
        self._base, chain = base, base.model.chain
        self._forward = Forward(base.expression, lambda slot: scenarios(slot, base.chances(slot)), keep=keep)
        self._own, self.work = np.empty((2, 2, chain.size, count))
        for module, states in base.states_of.items():
            stated = base.visit_survival[states, None], base.visit_failure[states, None]
            own = scenarios(Slot("law", module), stated)
            for side in (0, 1):
                self._own[side, states] = own[side]
                self.work[side, states] = self._forward.once(base.expression.work[module])[side]
        self._handed = np.repeat(chain.moves.data[:, None], count, axis=1)
        self._dropped = np.zeros_like(self._handed)
        for interface, moves in base.moves_of.items():
            slot = Slot("interface", interface)
            kept, lost = scenarios(slot, base.chances(slot))
            self._dropped[moves] = self._handed[moves] * lost
            self._handed[moves] *= kept
        self._survival = self._own[0] * self.work[0]
        self.lost = (
            self._own[1] + self._own[0] * self.work[1] + self._survival * (base.leaving @ self._dropped)
        )
        self._finished = self._survival * chain.end[:, None]

    @cached_property
    def _solver(self) -> Batch:
        chain = self._base.model.chain
        return Batch(
            self._base.pattern, self._survival[chain.origin] * self._handed, self.lost + self._finished
        )

    @cached_property
    def success(self) -> Floats:
        """The chance that a run that enters each state reaches END."""
        return self._solver.values(self._finished)

    @cached_property
    def failure(self) -> Floats:
        return self._solver.values(self.lost)

    @cached_property
    def reached(self) -> Floats:
        """The expected visits, in runs that a failure cuts short."""
        return self._solver.visits(self._base.model.chain.start)

    def calls(self, weight: Floats) -> Floats:
        """The weighted sum over scenarios of the calls made to each module, whether or not they arrive."""
        model, reached = self._base.model, self.reached * weight
        chain, size = model.chain, len(model.modules)
        dropped = ((reached * self._survival)[chain.origin] * self._dropped).sum(axis=1)
        calls = sums(chain.module, reached.sum(axis=1), size) + sums(
            chain.module[chain.moves.indices], dropped, size
        )
        for leaf, made in self._beneath("load", reached * self._own[0]):
            if leaf.slot and leaf.slot.kind == "interface":
                calls[leaf.module] += np.sum(made * self._forward.chances(leaf.slot)[1])
            elif leaf.slot and leaf.slot.kind in ("law", "retry"):
                calls[leaf.module] += np.sum(made)
        return calls

    def blame(self, reached: Floats) -> tuple[Floats, Floats]:
        """How often the error that fails a run arises in each module, and on each interface."""
        model = self._base.model
        modules = sums(model.chain.module, (reached * self._own[1]).sum(axis=1), len(model.modules))
        interfaces = self._by_interface((reached * self._survival)[model.chain.origin] * self._dropped)
        for leaf, blamed in self._beneath("blame", reached * self._own[0]):
            if leaf.slot and leaf.slot.kind == "interface":
                interfaces[leaf.slot.number] += np.sum(blamed)
            elif leaf.slot and leaf.module >= 0:
                modules[leaf.module] += np.sum(blamed)
        return modules, interfaces

    def importance(self, weight: Floats) -> dict[Slot, float]:
        """Birnbaum's: the derivative of the reliability by each slot's chance of success. Outages have none."""
        base, chain, reached = self._base, self._base.model.chain, self.reached * weight
        entered = self.success[chain.moves.indices]
        pivotal = reached * (base.leaving @ (self._handed * entered) + chain.end[:, None])
        own = (pivotal * self.work[0]).sum(axis=1)
        found = {Slot("law", module): float(own[states].sum()) for module, states in base.states_of.items()}
        crossing = self._by_interface(
            (reached * self._survival)[chain.origin] * chain.moves.data[:, None] * entered
        )
        found |= {Slot("interface", place): value for place, value in enumerate(crossing.tolist())}
        for slot, value in self.call_importance(pivotal * self._own[0]).items():
            found[slot] = found.get(slot, 0.0) + value
        return found

    def call_importance(self, worth: Floats) -> dict[Slot, float]:
        """The importance of the slots within the calls, given what the work of a visit to each state is worth."""
        totals = by_slot(self._forward, "importance", self._by_root(worth))
        return {slot: value for slot, value in totals.items() if slot.kind != "outage"}

    def _beneath(self, question: Question, worth: Floats) -> Iterable[tuple[Leaf | Outage, Number]]:
        return backward(self._forward, question, self._by_root(worth)).items()

    def _by_root(self, by_state: Floats) -> dict[int, Number]:
        totals = {module: by_state[states].sum(axis=0) for module, states in self._base.states_of.items()}
        # One scenario is solved in plain floats, which are several times faster than arrays of one.
        return {module: total.item() if len(total) == 1 else total for module, total in totals.items()}

    def _by_interface(self, by_move: Floats) -> Floats:
        found = np.zeros(len(self._base.model.interfaces))
        for interface, moves in self._base.moves_of.items():
            found[interface] = by_move[moves].sum()
        return found


def _grouped(labels: Ints) -> dict[int, Ints]:
    order = np.argsort(labels, kind="stable")
    found, opening = np.unique(labels[order], return_index=True)
    return dict(zip(found.tolist(), np.split(order, opening[1:]), strict=False))
