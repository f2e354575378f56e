"""The one intensity at which a ranking, a budget or a comparison holds a law that varies in time.

For one run it is the mean in a run that starts now, as in `analyze`. That is no guide where a law starts at 0
and rises, nor where there is no run. Then it is the mean over the MTTF, and always that over a time asked for.
"""

from __future__ import annotations

from dataclasses import replace

from archrel.arguments import argument
from archrel.errors import InputError, listing
from archrel.model.architecture import Architecture
from archrel.solve.averaging.first_run import at_mean_rates, is_constant, varying_notices
from archrel.solve.service.steady_state import (
    Span,
    default_span,
    first_failure_time,
    held_over,
    varying_modules,
)

# A law whose mean in the first run is below this share of its mean up to the first failure is at a zero.
# Load that is ten times lower at night is not; an S-shaped law at age 0 is, by many orders.
_AT_A_ZERO = 0.01


def span_for(model: Architecture, asked: Span | None, *, by_run: bool) -> Span | None:
    """The span to average over. None where no law varies, or where the mean in one run serves."""
    if is_constant(model):
        return None
    if asked or not by_run:
        return asked or default_span(model)
    if not _starts_at_a_zero(model):
        return None
    span = default_span(model)
    return replace(
        span, meaning=f"{span.meaning}; in the first run, which 'archrel analyze' gives, it is near 0"
    )


def held(model: Architecture, span: Span | None) -> tuple[Architecture, float]:
    """The model with constant laws, and how far that may put the reliability of the first run off."""
    return (held_over(model, span.time), 0.0) if span else at_mean_rates(model)


def holding_notices(model: Architecture, span: Span | None, doubt: float, unreliability: float) -> list[str]:
    if is_constant(model):
        return []
    if span:
        return [span.notice(model)]
    notices = varying_notices(model, doubt, unreliability)
    if zero := [
        module for module in varying_modules(model) if model.laws.varying[module].intensity(0.0) == 0
    ]:
        notices.append(
            f"The intensity of {listing(model.named(zero))} is 0 at its present age, so later runs may fail more "
            f"often. Give {argument('at')} to count it at its mean over a time in service."
        )
    return notices


def unused_span_notices(asked: Span | None, *models: Architecture) -> list[str]:
    unused = asked and all(map(is_constant, models))
    return [f"No law varies in time, so {argument('at')} changes nothing."] if unused else []


def _starts_at_a_zero(model: Architecture) -> bool:
    if model.on_end == "stop":  # the first run is the only one
        return False
    try:
        later = held_over(model, first_failure_time(model)[0])
    except InputError:  # without the time of every visit there is no MTTF
        return False
    modules = varying_modules(model)
    first = at_mean_rates(model)[0].laws.rate[modules]
    return bool((first < _AT_A_ZERO * later.laws.rate[modules]).any())
