"""The absorbing Markov chain of a run, in which a failed visit or transfer of control ends the run.

This is the only file that says how failure laws and interfaces act on the chain. Every analysis gets that
from here. Only the simulator reads the laws for itself, so that it stays an independent check.

A move is a transition between two states of the chain, and a hand-over is the transfer of control that it
makes. Below, P is the probability of a move, and q is the chance that its hand-over fails on an interface.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats, Sparse, with_data
from archrel.markov.absorbing import Absorbing
from archrel.model.architecture import Architecture


@dataclass(frozen=True, eq=False)
class FailingChain:
    """The chain in which a failure is an absorbing state. Each array runs over the states."""

    survival: Floats  # the chance that a visit succeeds
    failure: Floats  # the chance that a visit fails
    handed: Sparse  # P (1 - q) for each move; it has the same stored entries as P
    dropped: Floats  # the chance that the hand-over after a successful visit fails: the row sum of P q
    end: Floats  # the chance that END follows a successful visit

    @property
    def moves(self) -> Sparse:
        """The chance of each move from one visit to the next, with no failure in the visit or hand-over."""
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
        """The chance of absorption, by a failure or at END, before the next visit."""
        return self.failure + self.survival * (self.end + self.dropped)

    def solver(self, like: Absorbing | None = None) -> Absorbing:
        return Absorbing(self.moves, self.exits, like=like)


def failing_chain(
    model: Architecture,
    visits: tuple[Floats, Floats] | None = None,
    interfaces: tuple[Floats, Floats] | None = None,
) -> FailingChain:
    """Build the chain from the model's own laws and interfaces.

    `visits` and `interfaces` replace those with other (failure, survival) chances, by state and by interface.
    """
    chain = model.chain
    failure, survival = visit_chances(model) if visits is None else visits
    handed, dropped = chain.moves, np.zeros(chain.size)
    if chain.interface is not None:
        fails, holds = hand_over_chances(model, interfaces)
        dropped = with_data(handed, handed.data * fails) @ np.ones(chain.size)
        handed = with_data(handed, handed.data * holds)
    return FailingChain(survival, failure, handed, dropped, chain.end)


def visit_chances(model: Architecture) -> tuple[Floats, Floats]:
    """For each state, the chances that a visit fails and survives by the module's own law, without calls."""
    return model.laws.chances(model.chain.module, model.chain.time)


def interface_chances(model: Architecture) -> tuple[Floats, Floats]:
    """For each interface, the chances that a hand-over fails and that it holds."""
    laws = model.interfaces.values()
    return np.array([law.probability for law in laws]), np.array([law.survival for law in laws])


def hand_over_chances(
    model: Architecture, interfaces: tuple[Floats, Floats] | None = None
) -> tuple[Floats, Floats]:
    """For each stored move of the chain, the chances that its hand-over fails and that it holds."""
    fails, holds = interface_chances(model) if interfaces is None else interfaces
    return on_moves(model, fails, 0.0), on_moves(model, holds, 1.0)


def on_moves(model: Architecture, values: Floats, elsewhere: float) -> Floats:
    """For each stored move, the entry of `values` for its interface, or `elsewhere` if it crosses none."""
    chain = model.chain
    if chain.interface is None:
        return np.broadcast_to(elsewhere, chain.moves.nnz)
    return np.append(values, elsewhere)[chain.interface]


def failing_rates(model: Architecture) -> tuple[Floats, Floats, FailingChain]:
    """For continuous time: each state's rate of ending its visit, its rate of failing, and a FailingChain.

    A failure rate acts all through a visit, but a per-visit law and a hand-over act at its end. The
    FailingChain holds only the latter two. For a vanishing state, whose time is 0, the rates are
    probabilities per visit.
    """
    chain, laws = model.chain, model.laws
    vanishing = chain.time == 0
    with np.errstate(over="ignore"):
        ending = 1 / np.where(vanishing, 1.0, chain.time)
    at_end = failing_chain(model, laws.chances(chain.module, 0.0))
    with np.errstate(invalid="ignore"):
        return ending, at_end.lost * ending + np.where(vanishing, 0.0, laws.rate[chain.module]), at_end
