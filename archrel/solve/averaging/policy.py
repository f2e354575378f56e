"""The one policy for a law that varies in time: it counts at its mean intensity over a window from now.

The window is the time in service that the user asks for. Without one, it is the time that the module executes
in the first run. That would mislead in two cases, and the window is then the mean time to failure (MTTF):
where the question is not about a run, and where a decision would rest on a law that starts near 0 and rises,
as an S-shaped law does.
"""

from __future__ import annotations

from dataclasses import dataclass

from archrel.arguments import argument
from archrel.errors import InputError, bad_argument, listing
from archrel.model.architecture import Architecture
from archrel.model.shared_arguments import Time
from archrel.solve.averaging.first_run import error_bound
from archrel.solve.averaging.rates import (
    at_mean_rates,
    is_constant,
    mean_rates,
    varying_modules,
    window_lengths,
)

NOTICED_ERROR = 0.01  # a notice states the possible error if it is above this share of the unreliability
# A law starts near 0 if its mean in the first run is below this share of its mean up to the first failure. A
# load that is ten times lower at night stays above this share. An S-shaped law at age 0 is below it by many
# orders of magnitude.
_NEAR_ZERO = 0.01


@dataclass(frozen=True)
class Window:
    """The span over which a law is averaged: the first `time` of service, or with None the first run."""

    time: float | None = None
    meaning: str = ""  # why this time was chosen; empty if the user asked for it
    # For the first run only: whether the analysis has an argument `at` that would set another window.
    adjustable: bool = False

    def words(self, unit: str | None) -> str:
        """The window as a phrase for a notice, such as "the first 30 d (the MTTF)"."""
        length = f"the first {self.time:.4g} {unit or 'units of time'}"
        return f"{length} ({self.meaning})" if self.meaning else length


FIRST_RUN = Window()


def read_window(model: Architecture, at: Time | None) -> Window | None:
    """The window that the argument `at` asks for, if any."""
    if at is None:
        return None
    if (time := model.read_time(at)) == 0:
        raise bad_argument("at", "a mean needs a time above 0. Give one.")
    return Window(time)


def choose_window(model: Architecture, asked: Window | None, *, by_run: bool) -> Window:
    """The window for a ranking, a budget, a comparison or a long-run intensity.

    `asked` is the user's window, if there is one. `by_run` says whether the result is about the reliability
    of one run.
    """
    if is_constant(model):
        return FIRST_RUN
    if asked:
        return asked
    if by_run and not _starts_near_zero(model):
        return Window(adjustable=True)
    from archrel.solve.averaging.lifetime import typical_life

    time, meaning = typical_life(model)
    if by_run:
        meaning += "; in the first run, which 'archrel analyze' gives, it is near 0"
    return Window(time, meaning)


def unused_window_notices(asked: Window | None, *models: Architecture) -> list[str]:
    """A notice if the user asked for a window although no law varies in any of the models."""
    unused = asked and all(map(is_constant, models))
    return [f"No law varies in time, so {argument('at')} changes nothing."] if unused else []


class Averaged:
    """`model` is the `stated` model with each varying law at its mean. It is the same object if no law varies."""

    def __init__(self, stated: Architecture, window: Window = FIRST_RUN) -> None:
        self.stated, self.window = stated, window
        self.model = at_mean_rates(stated, window.time)

    def notices(self, unreliability: float = 0.0) -> list[str]:
        """The notices that tell the user how the varying laws were averaged.

        If the window is the first run, the possible error is compared with `unreliability`, which is the
        result's figure.
        """
        model, window = self.stated, self.window
        if self.model is model:
            return []
        if window.time is not None:
            notice = self.window_notice(window.words(model.time_unit))
            if window.meaning:
                notice += f" For a ranking, a budget or a comparison, {argument('at')} sets this time."
            return [notice]
        varying = varying_modules(model)
        notices = [
            f"The intensity of {listing(model.named(varying))} varies in time. In one run it counts at its "
            "mean over the module's time in a run that reaches it."
        ]
        if (error := error_bound(model, self.model)) > NOTICED_ERROR * unreliability:
            share = f" ({100 * error / unreliability:.2g}% of it)" if error < unreliability else ""
            notices[0] += (
                f" The unreliability may be off by up to {min(error, 1.0):.2g}{share}; "
                "'archrel simulate' gives an unbiased figure."
            )
        if window.adjustable and (zero := [m for m in varying if model.laws.varying[m].intensity(0.0) == 0]):
            notices.append(
                f"The intensity of {listing(model.named(zero))} is 0 at its present age, so later runs may fail more "
                f"often. Give {argument('at')} to count it at its mean over a time in service."
            )
        return notices

    def window_notice(self, words: str) -> str:
        """The notice for a window that is a time in service. `words` is the phrase that describes it."""
        model = self.stated
        sources = dict.fromkeys(model.hierarchy.source(module, "law") for module in varying_modules(model))
        names = listing(model.named(list(sources)))
        return f"The intensity of {names} varies in time, and counts at its mean over {words}."


def _starts_near_zero(model: Architecture) -> bool:
    """Whether some law's mean in the first run is far below its mean up to the first failure."""
    from archrel.solve.averaging.lifetime import first_failure_time

    if model.on_end == "stop":  # the first run is the only one
        return False
    try:
        later = mean_rates(model, first_failure_time(model)[0])
    except InputError:  # without the time of every visit there is no MTTF
        return False
    modules = varying_modules(model)
    executes = window_lengths(model, modules, None) > 0  # a law cannot act on a module that takes no time
    return bool((executes & (mean_rates(model, None) < _NEAR_ZERO * later)[modules]).any())
