"""The long-run failure intensity of any model, also one whose laws vary in time."""

from __future__ import annotations

from dataclasses import replace

from archrel.model.architecture import Architecture
from archrel.solve.averaging.policy import Averaged, Window, choose_window
from archrel.solve.service.steady_state import LongRun, steady_state


def long_run_intensity(model: Architecture, at: float | None = None) -> LongRun:
    """The limit of the failure intensity lambda(t), for runs that follow one another.

    A law that varies in time is replaced by its mean intensity up to the time `at`, or by default up to the
    mean time to failure.
    """
    averaged = Averaged(model, choose_window(model, Window(at) if at else None, by_run=False))
    settled = steady_state(averaged.model)
    return replace(settled, notices=(*averaged.notices(), *settled.notices))
