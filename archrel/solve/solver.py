"""The one interface to the solvers. An analysis asks a `Solver`, and need not know what kind of model it has.

This is the only file that picks a back end, and the only one that says by which `method` figures were found.

A slot is a probability of failure in the model: that of a module's law, its retries, its outage, an
interface, or the handling of a call. A what-if replaces some slots' probabilities. An outage state says which
resources and modules are down.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from archrel.arrays import Bools, Floats
from archrel.model.architecture import Architecture, Method, least_exact
from archrel.solve.averaging.policy import FIRST_RUN, Averaged, Window
from archrel.solve.back_ends.base import BackEnd
from archrel.solve.back_ends.calls import CallBackEnd
from archrel.solve.back_ends.chain import ChainBackEnd
from archrel.solve.calls.expression import HandledCall
from archrel.solve.calls.operators import Slot
from archrel.solve.outages.factoring import alternatives
from archrel.solve.outcome import EntryReliabilities, Outcome, Reliabilities
from archrel.solve.usage import Usage
from archrel.solve.what_ifs import FEWEST_STATES, WORK, WhatIf, all_handled

if TYPE_CHECKING:
    from archrel.solve.importance.birnbaum import Birnbaum
    from archrel.solve.importance.gains import Gains
    from archrel.solve.importance.odds import OddsGradient
    from archrel.solve.importance.parts import Parts

_Figures = TypeVar("_Figures", bound=Reliabilities)


class Solver:
    """Solves one run, from START to END.

    A law that varies in time counts at its mean over `window`, and the attribute `model` is the model with
    those constant laws. `work` limits the array operations that one answer may spend on outage states. If the
    states need more, they are sampled. With `pooled`, the variants of an operation count as one entry point.
    """

    def __init__(
        self, model: Architecture, window: Window = FIRST_RUN, *, work: float = WORK, pooled: bool = True
    ) -> None:
        self.averaged = Averaged(model, window)
        self.model = self.averaged.model
        # The largest gap between the bounds on any figure that `reliability` or `reliabilities` has given.
        self.widest_bounds = 0.0
        self._has_sampled = False
        # The call expression can solve a plain chain too, but the chain's own solvers are many times as fast.
        back_end = ChainBackEnd if model.is_plain_chain else CallBackEnd
        self._back_end: BackEnd = back_end(self.model, work, pooled)

    @property
    def method(self) -> Method:
        """The least exact method behind the reliabilities, outcomes and gains given so far.

        Whether outage states must be sampled shows only when they are solved, so read this after asking.
        """
        return least_exact(
            self.model.method,
            "exact" if self.model is self.averaged.stated else "approximate",
            "estimated" if self._has_sampled else "exact",
        )

    @property
    def notices(self) -> list[str]:
        """What the back end had to assume about the model. An `Outcome` repeats these."""
        return self._back_end.notices

    def with_laws_of(self, model: Architecture) -> Solver:
        """A solver for a model that differs from this one only in its constant laws. It reuses the set-up."""
        other = Solver(model)
        other._back_end = self._back_end.with_laws_of(model)
        return other

    # The reliability, under any what-ifs

    def reliability(self) -> Reliabilities:
        """The reliability of the model as it is. With calls or outages, this costs less than `outcome`."""
        return self._note_sampling(self._back_end.reliability())

    def reliabilities(
        self, what_ifs: Sequence[WhatIf], *, down: Collection[str] = (), work: float = WORK
    ) -> EntryReliabilities:
        """The reliability under each what-if, all solved together.

        The resources in `down` are down in every what-if. `work` replaces the solver's own limit only if
        `down` names any.
        """
        return self._note_sampling(self._back_end.what_ifs.without(down, work).solve(what_ifs))

    def both_reliabilities(self) -> Reliabilities:
        """The reliability with unknown handling taken as fatal, and then with it taken as handled.

        If no call's handling is unknown, there is only one figure.
        """
        return self.reliabilities([{}, self.if_handled]) if self.if_handled else self.reliability()

    def _note_sampling(self, figures: _Figures) -> _Figures:
        """Record whether the figures rest on sampled outage states, and return them unchanged."""
        if figures.bounds is not None:
            self._has_sampled = True
            self.widest_bounds = max(self.widest_bounds, float(np.ptp(figures.bounds, axis=0).max()))
        return figures

    # What an analysis needs in order to choose its what-ifs

    @property
    def handlings(self) -> Mapping[HandledCall, Slot]:
        """Each call that has the key `handled`, with the slot for the chance that its handling fails."""
        return self._back_end.handlings

    @cached_property
    def if_handled(self) -> WhatIf:
        """The what-if in which every call whose handling is unknown is handled. It is empty if there is none."""
        return all_handled(self.handlings)

    @property
    def retries(self) -> list[Slot]:
        """The slots of the modules whose `failure_on_retry` some run can meet."""
        return self._back_end.retries

    @property
    def cost(self) -> float:
        """The array operations that it takes to solve one what-if in one outage state."""
        return self._back_end.what_ifs.run_model.cost

    @property
    def least_outage_states(self) -> int:
        """How many outage states one what-if may be solved in, however little work is allowed."""
        return FEWEST_STATES if self._back_end.what_ifs.deployment.modules else 1

    def alternatives(self) -> Iterator[tuple[int, int]]:
        """For each pair of steps of which one can stand in for the other, the modules that each depends on.

        Such a pair is a step and its fallback, or two members of a quorum. A set of modules is a bit mask.
        """
        return alternatives(self._back_end.what_ifs.expression)

    def may_stop_runs(self, share_left: float) -> Bools:
        """A cheap screen for single points of failure, with a flag for each module.

        The flag is False if the module's outage surely leaves more than `share_left` of the reliability from
        every entry point.
        """
        return self._back_end.may_stop_runs(share_left)

    # One run in detail

    @cached_property
    def outcome(self) -> Outcome:
        """The reliability of the run, and where its failures arise."""
        outcome = self._back_end.outcome()
        self._has_sampled |= outcome.bounds is not None
        return outcome

    def outcome_and_usage(self) -> tuple[Outcome, Usage]:
        """The run with failures and without. Asking for both at once lets a back end share work."""
        outcome, use = self._back_end.outcome_and_usage()
        self._has_sampled |= outcome.bounds is not None
        return outcome, use

    def hierarchical(self, use: Usage) -> tuple[float, float] | None:
        """The reliability and unreliability by the hierarchical approximation, if that applies to the model."""
        return self._back_end.hierarchical(self.averaged.stated, use)

    # The importance of each part

    def birnbaum(self) -> Birnbaum:
        """The derivative of the unreliability with respect to each module's law and each interface's."""
        return self._back_end.birnbaum()

    def gains(self, parts: Parts) -> Gains:
        """The importance of each part, and what each remedy would gain."""
        gains = self._back_end.gains(parts)
        self._has_sampled |= gains.is_estimated
        return gains

    def effects(self, after: Solver) -> Floats:
        """The rise in reliability from this model to that of `after`, split among the modules and interfaces.

        The two models differ only in laws and outages. The array holds the modules and then the interfaces.
        """
        from archrel.solve.importance.law_effects import call_effects, chain_effects

        if self.model.is_plain_chain and after.model.is_plain_chain:
            return chain_effects(self.model, after.model)
        return call_effects(self.model, after.model, self.outcome, after.outcome, lambda m: Solver(m).outcome)

    # For intervals, which solve the model for many draws of its inputs

    def odds_gradient(self, drawn: Architecture, what_if: WhatIf, horizon: float | None) -> OddsGradient:
        """Roughly how the odds of failure respond to each input, at one draw of the inputs.

        `drawn` is the model with the draw's laws and transitions, and `what_if` puts the same draw into the
        calls' slots. The odds are for the system in service up to `horizon`, or for one run if that is None.
        """
        return self._back_end.odds_gradient(drawn, what_if, horizon)

    def flattened_draws(
        self, drawn: Iterable[Architecture], what_ifs: Sequence[WhatIf]
    ) -> Iterator[Architecture]:
        """Each drawn model as a plain chain for continuous time, with a visit's calls folded into its law.

        `what_ifs` holds the same draws, so that the calls of all of them are solved together.
        """
        from archrel.solve.service.flattening import flattened_together
        from archrel.solve.visit_calls import solve_calls

        return flattened_together(
            solve_calls(self._back_end.what_ifs, what_ifs, in_service=True), drawn, len(what_ifs)
        )
