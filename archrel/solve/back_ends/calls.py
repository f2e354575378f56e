"""The back end for a model with calls or outages.

The calls are compiled into one expression of probabilities. It is solved in each outage state, which says
which resources and modules are down, and the results are averaged.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Self

import numpy as np

from archrel.arrays import Bools
from archrel.model import modified
from archrel.model.architecture import Architecture
from archrel.solve.back_ends.base import BackEnd
from archrel.solve.calls.expression import HandledCall
from archrel.solve.calls.operators import Leaf, Slot
from archrel.solve.outcome import Outcome, Reliabilities, check_sum, estimate_notice
from archrel.solve.usage import Usage, usage
from archrel.solve.what_ifs import WhatIf, all_handled

if TYPE_CHECKING:
    from archrel.solve.importance.birnbaum import Birnbaum
    from archrel.solve.importance.gains import Gains
    from archrel.solve.importance.odds import OddsGradient
    from archrel.solve.importance.parts import Parts


class CallBackEnd(BackEnd):
    @property
    def notices(self) -> list[str]:
        return list(self.what_ifs.expression.notices)

    @property
    def handlings(self) -> Mapping[HandledCall, Slot]:
        return self.what_ifs.expression.handlings

    @property
    def retries(self) -> list[Slot]:
        slots = (node.slot for node in self.what_ifs.expression.nodes if isinstance(node, Leaf))
        return [slot for slot in slots if slot and slot.kind == "retry"]

    def with_laws_of(self, model: Architecture) -> Self:
        other = type(self)(model, self.work, self.pooled)
        other.what_ifs = self.what_ifs.with_laws_of(model)
        return other

    def reliability(self) -> Reliabilities:
        return self.what_ifs.solve()

    def outcome(self) -> Outcome:
        if_handled = all_handled(self.handlings)
        solved = self.what_ifs.solve_closely([{}, if_handled] if if_handled else [{}])
        detail, notices, bounds = self.what_ifs.load_and_blame(), self.notices, None
        reliability, unreliability = float(solved.reliability[0]), float(solved.unreliability[0])
        blamed = detail.module_failures.sum() + detail.interface_failures.sum()
        if solved.bounds is not None:
            bounds = float(solved.bounds[0, 0]), float(solved.bounds[1, 0])
            notices.append(estimate_notice(*bounds))
        elif detail.is_exact:
            check_sum(reliability + blamed)
        else:
            notices.append(
                "There are too many outage states to solve them all. The reliability is exact, but the calls and the "
                "shares of failures are estimated from the likely states and a sample of the rest."
            )
        # The detail may rest on fewer outage states, so its failures are scaled to sum to the unreliability.
        scale = unreliability / blamed if blamed else 0.0
        return Outcome(
            reliability,
            unreliability,
            float(solved.reliability[-1]),
            float(solved.unreliability[-1]),
            detail.module_failures * scale,
            detail.interface_failures * scale,
            detail.calls,
            detail.state_failures * scale,
            partial(attrgetter("entry_reliability", "entry_unreliability"), solved),
            bounds,
            tuple(notices),
        )

    def outcome_and_usage(self) -> tuple[Outcome, Usage]:
        return self.outcome(), usage(self.model)

    def hierarchical(self, stated: Architecture, use: Usage) -> None:
        """Never applies, since it takes every failure as fatal and independent of the others."""

    def may_stop_runs(self, share_left: float) -> Bools:
        """There is no cheap screen with calls, so no module is ruled out."""
        return np.ones(len(self.model.owners), dtype=bool)

    def birnbaum(self) -> Birnbaum:
        from archrel.solve.importance.birnbaum import call_birnbaum

        return call_birnbaum(self.what_ifs)

    def gains(self, parts: Parts) -> Gains:
        from archrel.solve.importance.gains import gains_of_calls

        if_handled = None
        if (handled := modified.all_handled(self.model)) is not self.model:
            other = CallBackEnd(handled, self.work, self.pooled)
            if_handled = other.what_ifs, other.outcome()
        return gains_of_calls(parts, self.what_ifs, self.outcome(), if_handled)

    def odds_gradient(self, drawn: Architecture, what_if: WhatIf, horizon: float | None) -> OddsGradient:
        from archrel.solve.importance.odds import odds_gradient

        return odds_gradient(drawn, horizon, self.what_ifs, what_if)
