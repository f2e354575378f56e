"""Adjoint sensitivity analysis: how the reliability of one run responds to each module, interface and transition.

With x the visits of the chain in which failures absorb and h the chance of success from each state,
a change dM of its moves changes R by x dM h. One forward and one adjoint solve thus serve all parts.
"""

from __future__ import annotations

from dataclasses import dataclass

from archrel.arrays import Floats
from archrel.markov.absorbing import Absorbing
from archrel.model.architecture import Architecture
from archrel.solve.absorbing import FailingChain, failing_chain


@dataclass(frozen=True, eq=False)
class Adjoint:
    """Each array runs over the states."""

    model: Architecture
    failing: FailingChain
    solver: Absorbing
    reached: Floats  # x
    success: Floats  # h, on entering the state
    onward: Floats  # the chance of success once the visit is survived


def adjoint(model: Architecture, like: Absorbing | None = None) -> Adjoint:
    chain, failing = model.chain, failing_chain(model)
    solver = failing.solver(like)
    success = solver.values(failing.finished)
    onward = failing.handed @ success + chain.end
    return Adjoint(model, failing, solver, solver.visits(chain.start), success, onward)
