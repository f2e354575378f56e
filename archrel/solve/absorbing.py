"""The absorbing Markov chain of a run: laws and interfaces as chances on the states and moves of the chain.

This is the one place that says what a failure does to a run. The analyses ask here; only the simulator
reads the laws for itself, so that it stays an independent check.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats, Sparse, with_data
from archrel.markov.absorbing import Absorbing
from archrel.model.architecture import Architecture


@dataclass(frozen=True, eq=False)
class FailingChain:
    """The chain in which failures absorb. Each array runs over the states."""

    survival: Floats  # of a visit
    failure: Floats
    handed: Sparse  # P (1 - q), with the stored entries of P
    dropped: Floats  # the sum of P q over a row
    end: Floats

    @property
    def moves(self) -> Sparse:
        """From visit to visit, where neither the visit nor the hand-over fails."""
        moves = with_data(self.handed, np.repeat(self.survival, np.diff(self.handed.indptr)))
        moves.data *= self.handed.data
        return moves

    @property
    def lost(self) -> Floats:
        """The chance that the run fails in this visit or in the hand-over after it."""
        return self.failure + self.survival * self.dropped

    @property
    def finished(self) -> Floats:
        """The chance that the run reaches END right after this visit."""
        return self.survival * self.end

    @property
    def exits(self) -> Floats:
        return self.failure + self.survival * (self.end + self.dropped)

    def solver(self, like: Absorbing | None = None) -> Absorbing:
        return Absorbing(self.moves, self.exits, like=like)


def failing_chain(
    model: Architecture,
    visits: tuple[Floats, Floats] | None = None,
    interfaces: tuple[Floats, Floats] | None = None,
) -> FailingChain:
    """From the model's own laws, or from other (failure, survival) chances by state or by interface."""
    chain = model.chain
    failure, survival = visit_chances(model) if visits is None else visits
    handed, dropped = chain.moves, np.zeros(chain.size)
    if chain.interface is not None:
        lost, kept = hand_over_chances(model, interfaces)
        dropped = with_data(handed, handed.data * lost) @ np.ones(chain.size)
        handed = with_data(handed, handed.data * kept)
    return FailingChain(survival, failure, handed, dropped, chain.end)


def visit_chances(model: Architecture) -> tuple[Floats, Floats]:
    """For each state, the chances that the module's own work fails and that it survives."""
    return model.laws.chances(model.chain.module, model.chain.time)


def interface_chances(model: Architecture) -> tuple[Floats, Floats]:
    """For each interface, the chances that a hand-over fails and that it holds."""
    laws = model.interfaces.values()
    return np.array([law.probability for law in laws]), np.array([law.survival for law in laws])


def hand_over_chances(
    model: Architecture, interfaces: tuple[Floats, Floats] | None = None
) -> tuple[Floats, Floats]:
    """The same for each stored move of the chain."""
    lost, kept = interface_chances(model) if interfaces is None else interfaces
    return on_moves(model, lost, 0.0), on_moves(model, kept, 1.0)


def on_moves(model: Architecture, values: Floats, elsewhere: float) -> Floats:
    """A value of each interface, for each stored move of the chain."""
    chain = model.chain
    if chain.interface is None:
        return np.broadcast_to(elsewhere, chain.moves.nnz)
    return np.append(values, elsewhere)[chain.interface]


def failing_rates(model: Architecture) -> tuple[Floats, Floats, FailingChain]:
    """The chain in continuous time: each state's rate of ending its visit, and its rate of failing.

    A rate law acts all through a visit, and a per-visit law or a hand-over at its end, so the
    FailingChain holds only those two. A vanishing state, whose time is 0, has probabilities for rates.
    """
    chain, laws = model.chain, model.laws
    vanishing = chain.time == 0
    with np.errstate(over="ignore"):
        ending = 1 / np.where(vanishing, 1.0, chain.time)
    at_end = failing_chain(model, laws.chances(chain.module, 0.0))
    with np.errstate(invalid="ignore"):
        return ending, at_end.lost * ending + np.where(vanishing, 0.0, laws.rate[chain.module]), at_end
