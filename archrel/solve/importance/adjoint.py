"""Adjoint sensitivity analysis: how one run's reliability responds to each module, interface and transition.

Take the Markov chain in which a failure ends the run. Let x be the expected visits to each state, and h the
chance of success from each. A small change dM in the transition matrix changes the reliability by x dM h. So
one solve for x and one for h give every derivative.
"""

from __future__ import annotations

from dataclasses import dataclass

from archrel.arrays import Floats
from archrel.markov.absorbing import Absorbing
from archrel.model.architecture import Architecture
from archrel.solve.absorbing import FailingChain, failing_chain


@dataclass(frozen=True, eq=False)
class Adjoint:
    """The two solutions for a model, with the chain and solver that gave them. Arrays run over the states."""

    model: Architecture
    failing: FailingChain
    solver: Absorbing
    reached: Floats  # x: the expected visits, in runs that a failure cuts short
    success: Floats  # h: the chance that a run succeeds once it enters the state
    onward: Floats  # the chance that a run succeeds once it has survived the visit


def adjoint(model: Architecture, like: Absorbing | None = None) -> Adjoint:
    """Solve for x and h. `like` is a solver for the same sparsity pattern, whose set-up is reused."""
    chain, failing = model.chain, failing_chain(model)
    solver = failing.solver(like)
    success = solver.values(failing.finished)
    onward = failing.handed @ success + chain.end
    return Adjoint(model, failing, solver, solver.visits(chain.start), success, onward)
