"""What every back end must answer. `Solver` documents each of these questions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Self

from archrel.arrays import Bools
from archrel.model.architecture import Architecture
from archrel.solve.calls.expression import HandledCall
from archrel.solve.calls.operators import Slot
from archrel.solve.outcome import Outcome, Reliabilities
from archrel.solve.usage import Usage
from archrel.solve.what_ifs import WhatIf, WhatIfSolver

if TYPE_CHECKING:
    from archrel.solve.importance.birnbaum import Birnbaum
    from archrel.solve.importance.gains import Gains
    from archrel.solve.importance.odds import OddsGradient
    from archrel.solve.importance.parts import Parts


class BackEnd(ABC):
    """Solves one run of a model whose laws are constant.

    Back ends import `solve/importance/` only when it is asked for, so that a small analysis starts quickly.
    """

    def __init__(self, model: Architecture, work: float, pooled: bool) -> None:
        self.model, self.work, self.pooled = model, work, pooled

    @cached_property
    def what_ifs(self) -> WhatIfSolver:
        """The solver for many what-ifs at once. It works for any model, so every back end uses it."""
        return WhatIfSolver(self.model, self.work, pooled=self.pooled)

    @property
    @abstractmethod
    def notices(self) -> list[str]: ...

    @property
    @abstractmethod
    def handlings(self) -> Mapping[HandledCall, Slot]: ...

    @property
    @abstractmethod
    def retries(self) -> list[Slot]: ...

    @abstractmethod
    def with_laws_of(self, model: Architecture) -> Self: ...

    @abstractmethod
    def reliability(self) -> Reliabilities: ...

    @abstractmethod
    def outcome(self) -> Outcome: ...

    @abstractmethod
    def outcome_and_usage(self) -> tuple[Outcome, Usage]: ...

    @abstractmethod
    def hierarchical(self, stated: Architecture, use: Usage) -> tuple[float, float] | None: ...

    @abstractmethod
    def may_stop_runs(self, share_left: float) -> Bools: ...

    @abstractmethod
    def birnbaum(self) -> Birnbaum: ...

    @abstractmethod
    def gains(self, parts: Parts) -> Gains: ...

    @abstractmethod
    def odds_gradient(self, drawn: Architecture, what_if: WhatIf, horizon: float | None) -> OddsGradient: ...
