"""Solve whole runs of a model with calls or outages, for many scenarios at once.

A run follows the Markov chain of the model's transitions, and each visit in it may make calls. A visit
succeeds if the module survives its own failure law and then its work succeeds, which means that it is up and
its steps succeed. The compiled call expression gives the chance of the latter, and the absorbing chain is
solved with the product.

A slot names one input probability, such as a module's law, an interface or an outage. A scenario gives a
value to every slot.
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
from archrel.solve.calls.tries import Number, TryChances

# A function that takes a slot and the model's own (success, failure) for it, and returns those of the
# scenarios.
ScenarioChances: TypeAlias = Callable[[Slot, TryChances], TryChances]

_MOST_CELLS = 30_000_000  # the limit on the floats that one pass holds at a time, which is 240 MB
_MOST_AT_ONCE = 8192  # the limit on the scenarios in one pass; longer arrays do not fit in the CPU cache
_RECURSION_ROUNDS = 100  # the rounds of iteration that the estimate of cost assumes for a recursion


class RunModel:
    """The model's own probabilities and index tables, prepared once for any number of `SolvedRuns`.

    The model's laws must be constant in time.
    """

    def __init__(self, expression: Expression) -> None:
        self.expression, self.model = expression, expression.model
        model, chain = self.model, self.model.chain
        every = np.arange(len(model.modules))
        self._laws = [side.tolist() for side in model.laws.chances(every, model.time)]
        self._interfaces = [side.tolist() for side in interface_chances(model)]
        self._handlings = [question.handling for question in expression.handlings]
        self.visit_failure, self.visit_survival = visit_chances(model)
        self.pattern = chain.pattern
        # The states of the chain that visit each module, and the moves that cross each interface.
        self.states_of = _grouped(chain.module)
        self.moves_of = {} if chain.interface is None else _grouped(chain.interface)
        self.moves_of.pop(-1, None)
        # A product with this matrix sums a value of each move over the moves that leave each state.
        self.leaving: Sparse = csr_array(
            (np.ones(chain.moves.nnz), np.arange(chain.moves.nnz), chain.moves.indptr),
            shape=(chain.size, chain.moves.nnz),
        )

    def chances(self, slot: Slot) -> TryChances:
        """The model's own chances of success and of failure for a slot.

        Every module counts as up, and a failure whose handling is unknown counts as not handled.
        """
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
        """The rough cost of solving one scenario, in arithmetic operations on array elements."""
        nodes, tries, total = self.expression.nodes, self.expression.tries, 1.0
        for component in self.expression.components:
            for index in component.nodes:
                node, count = nodes[index], tries[index]
                each = 3.0 if count == 1 else 4.0 * (count + 1) ** 2
                if isinstance(node, Retry):
                    each = 4.0 * (count * node.attempts + 1) ** 2 * (count + 1)
                elif isinstance(node, Quorum):
                    each *= 4 * len(node.members) * node.need
                total += each * (_RECURSION_ROUNDS if component.recursions else 1)
        return total + self.pattern.cost

    def batch_size(self, *, keep: bool) -> int:
        """How many scenarios one `SolvedRuns` with this `keep` can take within the limit on memory."""
        chain, tries = self.model.chain, self.expression.tries
        live = cells = 0
        for component, freed in zip(self.expression.components, self.expression.last_uses, strict=True):
            live += sum(tries[index] + 1 for index in component.nodes)
            cells = max(cells, live)
            live -= 0 if keep else sum(tries[index] + 1 for index in freed if index)
        cells += 4 * max(tries) ** 2 + 20 * (chain.size + chain.moves.nnz)
        cells += self.pattern.cells
        return min(max(_MOST_CELLS // max(cells, 1), 1), _MOST_AT_ONCE)


class SolvedRuns:
    """The solution of a run in `count` scenarios.

    Arrays have a column for each scenario, and a row for each state of the chain or for each of its stored
    moves. `work[0]` and `work[1]` are the chances that a visit succeeds and fails, leaving out the module's
    own law. `lost` is the chance that the run fails in a visit or in the transfer of control after it.

    With `keep=False` it takes less memory, but `calls`, `blame` and `importance` cannot be used.
    """

    def __init__(self, base: RunModel, count: int, scenarios: ScenarioChances, *, keep: bool = True) -> None:
        self._base, chain = base, base.model.chain
        self._forward = Forward(base.expression, lambda slot: scenarios(slot, base.chances(slot)), keep=keep)
        self._law, self.work = np.empty((2, 2, chain.size, count))
        for module, states in base.states_of.items():
            stated = base.visit_survival[states, None], base.visit_failure[states, None]
            law = scenarios(Slot("law", module), stated)
            for side in (0, 1):
                self._law[side, states] = law[side]
                self.work[side, states] = self._forward.once(base.expression.work[module])[side]
        # The chances that each move is taken and its interface holds, and that it is taken and the interface
        # fails.
        self._handed = np.repeat(chain.moves.data[:, None], count, axis=1)
        self._dropped = np.zeros_like(self._handed)
        for interface, moves in base.moves_of.items():
            slot = Slot("interface", interface)
            holds, fails = scenarios(slot, base.chances(slot))
            self._dropped[moves] = self._handed[moves] * fails
            self._handed[moves] *= holds
        self._survival = self._law[0] * self.work[0]
        self.lost = (
            self._law[1] + self._law[0] * self.work[1] + self._survival * (base.leaving @ self._dropped)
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
        """The chance that a run that enters each state fails."""
        return self._solver.values(self.lost)

    @cached_property
    def reached(self) -> Floats:
        """The expected visits to each state, given that a run stops at its failure."""
        return self._solver.visits(self._base.model.chain.start)

    def calls(self, weight: Floats) -> Floats:
        """The expected visits and calls to each module, summed over the scenarios with their `weight`.

        A call that fails on the interface counts too, although it never gets to the module.
        """
        model, reached = self._base.model, self.reached * weight
        chain, size = model.chain, len(model.modules)
        dropped = ((reached * self._survival)[chain.origin] * self._dropped).sum(axis=1)
        calls = sums(chain.module, reached.sum(axis=1), size) + sums(
            chain.module[chain.moves.indices], dropped, size
        )
        for leaf, made in self._leaf_answers("load", reached * self._law[0]):
            if leaf.slot and leaf.slot.kind == "interface":
                calls[leaf.module] += np.sum(made * self._forward.chances(leaf.slot)[1])
            elif leaf.slot and leaf.slot.kind in ("law", "retry"):
                calls[leaf.module] += np.sum(made)
        return calls

    def blame(self, reached: Floats) -> tuple[Floats, Floats]:
        """How often the failure that ends a run arises in each module, and on each interface.

        `reached` holds the visits to each state, weighted by scenario. The results are summed over the
        scenarios.
        """
        model = self._base.model
        modules = sums(model.chain.module, (reached * self._law[1]).sum(axis=1), len(model.modules))
        interfaces = self._by_interface((reached * self._survival)[model.chain.origin] * self._dropped)
        for leaf, blamed in self._leaf_answers("blame", reached * self._law[0]):
            if leaf.slot and leaf.slot.kind == "interface":
                interfaces[leaf.slot.number] += np.sum(blamed)
            elif leaf.slot and leaf.module >= 0:
                modules[leaf.module] += np.sum(blamed)
        return modules, interfaces

    def importance(self, weight: Floats) -> dict[Slot, float]:
        """Birnbaum's importance: the derivative of the reliability by each slot's chance of success.

        It is summed over the scenarios with their `weight`. The slots of outages are left out.
        """
        base, chain, reached = self._base, self._base.model.chain, self.reached * weight
        entered = self.success[chain.moves.indices]
        pivotal = reached * (base.leaving @ (self._handed * entered) + chain.end[:, None])
        of_laws = (pivotal * self.work[0]).sum(axis=1)
        importance = {
            Slot("law", module): float(of_laws[states].sum()) for module, states in base.states_of.items()
        }
        crossing = self._by_interface(
            (reached * self._survival)[chain.origin] * chain.moves.data[:, None] * entered
        )
        importance |= {
            Slot("interface", interface): value for interface, value in enumerate(crossing.tolist())
        }
        for slot, value in self.call_importance(pivotal * self._law[0]).items():
            importance[slot] = importance.get(slot, 0.0) + value
        return importance

    def call_importance(self, weight: Floats) -> dict[Slot, float]:
        """The importance of the slots within the calls, given that of the work of a visit to each state."""
        totals = by_slot(self._forward, "importance", self._by_root(weight))
        return {slot: value for slot, value in totals.items() if slot.kind != "outage"}

    def _leaf_answers(self, question: Question, weight: Floats) -> Iterable[tuple[Leaf | Outage, Number]]:
        """Each leaf with its answer from the backward pass, given the weight of the work in each state."""
        return backward(self._forward, question, self._by_root(weight)).items()

    def _by_root(self, by_state: Floats) -> dict[int, Number]:
        """Sum the rows of the states that visit the same module."""
        totals = {module: by_state[states].sum(axis=0) for module, states in self._base.states_of.items()}
        # One scenario is solved in plain floats, which are several times faster than arrays of one.
        return {module: total.item() if len(total) == 1 else total for module, total in totals.items()}

    def _by_interface(self, by_move: Floats) -> Floats:
        totals = np.zeros(len(self._base.model.interfaces))
        for interface, moves in self._base.moves_of.items():
            totals[interface] = by_move[moves].sum()
        return totals


def _grouped(labels: Ints) -> dict[int, Ints]:
    """For each distinct label, the indices at which it occurs."""
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))
