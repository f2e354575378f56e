"""The back end for a plain chain, which has no calls or outages. It solves the absorbing Markov chain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from archrel.arrays import Bools, Floats, sums
from archrel.markov.absorbing import Absorbing
from archrel.model.architecture import Architecture
from archrel.model.laws import repeated_hazard
from archrel.solve.absorbing import failing_chain, hand_over_chances, interface_chances
from archrel.solve.back_ends.base import BackEnd
from archrel.solve.calls.expression import HandledCall
from archrel.solve.calls.operators import Slot
from archrel.solve.outcome import Outcome, Reliabilities, check_sum, complementary
from archrel.solve.usage import Usage, by_interface, by_module, entry_points, usage
from archrel.solve.what_ifs import WhatIf

if TYPE_CHECKING:
    from archrel.solve.importance.birnbaum import Birnbaum
    from archrel.solve.importance.gains import Gains
    from archrel.solve.importance.odds import OddsGradient
    from archrel.solve.importance.parts import Parts

# The fewest states for which a second thread is used. For a smaller chain it costs more than it saves.
_THREADED_STATES = 30_000


class ChainBackEnd(BackEnd):
    # The solver of the chain in which nothing fails, once it has been built. The chain with failures has the
    # same sparsity pattern, so its solver reuses this one's set-up.
    _failure_free: Absorbing | None = None

    @property
    def notices(self) -> list[str]:
        return []

    @property
    def handlings(self) -> Mapping[HandledCall, Slot]:
        return {}

    @property
    def retries(self) -> list[Slot]:
        return []

    def with_laws_of(self, model: Architecture) -> Self:
        other = type(self)(model, self.work, self.pooled)
        other._failure_free = self._without_failures()
        return other

    def reliability(self) -> Reliabilities:
        outcome = self.outcome()
        return Reliabilities(np.array([outcome.reliability]), np.array([outcome.unreliability]), None)

    def outcome(self) -> Outcome:
        """Success and failure are each a sum of positive terms, so a tiny one keeps its digits."""
        model = self.model
        chain, failing = model.chain, failing_chain(model)
        reached = failing.solver(self._failure_free).visits(chain.start)
        survived, calls = reached * failing.survival, by_module(model, reached)
        modules = by_module(model, reached * failing.failure)
        interfaces = by_interface(model, survived) * interface_chances(model)[0]
        if chain.interface is not None:  # a hand-over that fails still counts as a call
            dropped = survived[chain.origin] * chain.moves.data * hand_over_chances(model)[0]
            calls += sums(chain.module[chain.moves.indices], dropped, len(calls))
        success, failure = float(survived @ chain.end) + chain.empty, float(modules.sum() + interfaces.sum())
        check_sum(success + failure)
        success, failure = map(float, complementary(np.array(success), np.array(failure)))
        entries = partial(_by_entry, model, self.pooled, success, failure)
        return Outcome(
            success, failure, success, failure, modules, interfaces, calls, reached * failing.lost, entries
        )

    def outcome_and_usage(self) -> tuple[Outcome, Usage]:
        """On a large chain the two solves run in parallel threads, since they release the GIL."""
        solver = self._without_failures()
        if self.model.chain.size < _THREADED_STATES:
            return self.outcome(), usage(self.model, solver)
        with ThreadPoolExecutor(1) as pool:
            pending = pool.submit(self.outcome)
            use = usage(self.model, solver)
            return pending.result(), use

    def hierarchical(self, stated: Architecture, use: Usage) -> tuple[float, float]:
        """Multiply the reliabilities of all modules and interfaces, each over its expected use in a run."""
        hazard = float(
            stated.laws.hazards(use.visits, use.time).sum()
            + repeated_hazard(use.transfers, *interface_chances(stated)).sum()
        )
        return math.exp(-hazard), -math.expm1(-hazard)

    def may_stop_runs(self, share_left: float) -> Bools:
        """Rule out the modules that successful runs visit too seldom.

        If a module's outage stops nearly all runs from some entry point, then nearly every successful run
        from there visits it. So its expected visits in successful runs are about the chance of starting there
        and succeeding, or more.
        """
        from archrel.solve.importance.adjoint import adjoint

        model = self.model
        solved, chain = adjoint(model, self._failure_free), model.chain
        by_entry = sums(chain.visited, chain.start * solved.success, len(model.modules))
        visits = model.by_owner(by_module(model, solved.reached * solved.success))
        return visits >= (1 - 2 * share_left) * float(by_entry[by_entry > 0].min(initial=1.0))

    def birnbaum(self) -> Birnbaum:
        from archrel.solve.importance.adjoint import adjoint
        from archrel.solve.importance.birnbaum import chain_birnbaum

        return chain_birnbaum(adjoint(self.model, self._failure_free))

    def gains(self, parts: Parts) -> Gains:
        from archrel.solve.importance.gains import gains_of_chain

        return gains_of_chain(parts, *self.outcome_and_usage())

    def odds_gradient(self, drawn: Architecture, what_if: WhatIf, horizon: float | None) -> OddsGradient:
        from archrel.solve.importance.odds import odds_gradient

        return odds_gradient(drawn, horizon)

    def _without_failures(self) -> Absorbing:
        """The solver of the chain in which nothing fails."""
        if self._failure_free is None:
            self._failure_free = Absorbing(self.model.chain.moves, self.model.chain.end)
        return self._failure_free


def _by_entry(model: Architecture, pooled: bool, success: float, failure: float) -> tuple[Floats, Floats]:
    """The reliability and unreliability from each entry point. With several, that takes two more solves."""
    entries, _, entering = entry_points(model, pooled=pooled)
    if len(entries) == 1 and not model.chain.empty:
        return np.array([[success]]), np.array([[failure]])
    failing = failing_chain(model)
    ends = map(failing.solver().values, (failing.finished, failing.lost))
    return complementary(*((entering @ values)[:, None] for values in ends))
