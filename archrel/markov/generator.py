"""The generator matrix of a continuous-time Markov chain, and its resolvent."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Bools, Floats, Sparse
from archrel.markov.absorbing import Absorbing, OutOfRange
from archrel.markov.graph import reachable, without_diagonal

__all__ = ["Generator", "Resolvent", "without_diagonal"]


@dataclass(frozen=True, eq=False)
class Generator:
    """Q = `moves` + outer(`ends`, `entry`), with a diagonal that makes its rows sum to -`exits`.

    The chain may consist of runs that follow one another. The outer product holds the transitions from the
    end of one run to the start of the next. It is kept apart, because in the matrix it would link every state
    to the start states, and turn a chain that is easy to solve into a hard one.
    """

    moves: Sparse  # the rates between states within a run; the diagonal is empty
    exits: Floats  # each state's rate of absorption
    ends: Floats  # each state's rate of ending the run, after which the next run starts
    entry: Floats  # the distribution in which the next run starts; all zero if there is none

    @classmethod
    def of(cls, rates: Sparse, exits: Floats) -> Generator:
        """The chain with the transition `rates`, whose diagonal is ignored, and with no restarts."""
        nothing = np.zeros(len(exits))
        return cls(without_diagonal(rates), np.asarray(exits, dtype=float), nothing, nothing)

    @property
    def size(self) -> int:
        return len(self.exits)

    @cached_property
    def restarts(self) -> bool:
        return bool(self.ends.any())

    @cached_property
    def leaving(self) -> Floats:
        """Each state's total rate of leaving."""
        return np.asarray(self.moves @ np.ones(self.size) + self.ends + self.exits)

    @cached_property
    def pace(self) -> float:
        """The largest total rate of leaving, or a tiny positive number if no state is ever left."""
        return float(self.leaving.max(initial=1e-300))

    def rates(self) -> Sparse:
        """All the rates between states as one matrix, the restarts included."""
        return without_diagonal(self.moves + csr_array(self.ends[:, None]) @ csr_array(self.entry[None, :]))

    def reached_from(self, sources: Bools) -> Bools:
        """Mark the states that can be reached from `sources`, also through restarts."""
        reached = reachable(self.moves, sources)
        if self.ends[reached].any() and self.entry[~reached].any():
            return reachable(self.moves, reached | (self.entry > 0))
        return reached

    def leading_to(self, targets: Bools) -> Bools:
        """Mark the states from which `targets` can be reached, also through restarts."""
        reaching = reachable(self.moves.T, targets)
        if self.entry[reaching].any() and self.ends[~reaching].any():
            return reachable(self.moves.T, reaching | (self.ends > 0))
        return reaching

    def among(self, states: Bools) -> Generator:
        """The chain restricted to `states`, from which no other state may be reachable."""
        return Generator(
            self.moves[states][:, states], self.exits[states], self.ends[states], self.entry[states]
        )


class Resolvent:
    """Solves systems with the matrix diag(`added`) - Q.

    `Absorbing` solves for a single run, and the later runs are summed as a geometric series. `like` is
    another resolvent of the same chain, whose index arrays are reused.
    """

    def __init__(
        self, chain: Generator, added: Floats | float = 0.0, *, like: Resolvent | None = None
    ) -> None:
        self._chain, self._exits = chain, chain.exits + added
        self._run: Absorbing = Absorbing(
            chain.moves, self._exits + chain.ends, like=like._run if like else None
        )

    def visits(self, start: Floats) -> Floats:
        """The expected time in each state before an exit, from the distribution `start` >= 0."""
        chain = self._chain
        if not chain.restarts:
            return self._run.visits(start)
        if "_renewed" not in vars(self) and (start == chain.entry).all():
            return self._renewed.copy()
        first = self._run.visits(start)
        ending = float(first @ chain.ends)
        return first + ending * self._renewed if ending else first

    def life(self) -> Floats:
        """The expected time before an exit, from each state."""
        life = self._run.values(np.ones(self._chain.size))
        if self._chain.restarts:
            life = life + self._run.values(self._chain.ends) * self._renewed.sum()
        return life

    @cached_property
    def _renewed(self) -> Floats:
        """The expected time in each state over all runs, starting from `entry`.

        The chance that a run exits is summed directly. As 1 minus the chance that it ends, it would lose its
        digits.
        """
        run = self._run.visits(self._chain.entry)
        chance_of_exit = float(run @ self._exits)
        if not chance_of_exit * 1e308 > run.sum():
            raise OutOfRange
        return run / chance_of_exit
