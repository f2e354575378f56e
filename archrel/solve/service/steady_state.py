"""The steady-state failure intensity, and the span of time over which a varying law is averaged for it.

A law that varies has no steady state, and its value at one age can be 0, as an S-shaped law's is at first.
So it counts at its mean over a span: the one asked for, or else the MTTF.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from archrel.arguments import argument
from archrel.arrays import Floats
from archrel.errors import AccuracyError, InputError, bad_argument, listing
from archrel.markov.absorbing import Absorbing
from archrel.markov.steady_state import long_run
from archrel.model.architecture import Architecture
from archrel.model.chain import Chain
from archrel.model.laws import Rate
from archrel.model.questions import Time
from archrel.solve.absorbing import interface_chances
from archrel.solve.averaging.first_run import is_constant
from archrel.solve.review import reached_modules
from archrel.solve.service.flattening import flattened
from archrel.solve.service.generator import check_times
from archrel.solve.usage import by_interface, by_module, use_of

_LONGEST = 1e24  # mean visits; for visits of a nanosecond, that is 30 million years
_MOST_OF_ALL = 1 - 1 / math.e  # what a decaying exponential has spent within its mean life


@dataclass(frozen=True)
class Span:
    """The first `time` of service. `meaning` says why it was chosen, and is empty if it was asked for."""

    time: float
    meaning: str = ""

    def notice(self, model: Architecture) -> str:
        return averaging_notice(model, self.words(model.time_unit), asked=not self.meaning)

    def words(self, unit: str | None) -> str:
        length = f"the first {self.time:.4g} {unit or 'units of time'}"
        return f"{length} ({self.meaning})" if self.meaning else length


@dataclass(frozen=True)
class LongRun:
    """Failures per unit of time once the occupancy has settled. The parts sum to `intensity`."""

    intensity: float
    modules: Floats  # each module's part, along the model's `modules`
    interfaces: Floats  # each interface's part, in the order of the model's `interfaces`
    occupancy: Floats  # each module's share of the time
    visits: Floats  # to each module, per unit of time
    transfers: Floats  # over each interface, per unit of time
    flow: Floats  # visits to each state of the chain, per unit of time
    notices: tuple[str, ...]


def long_run_intensity(model: Architecture, at: float | None = None) -> LongRun:
    """The limit of lambda(t), for runs that follow one another.

    A varying law counts at its mean up to the time `at`, or else over the MTTF.
    """
    if is_constant(model):
        return _steady_state(model)
    span = Span(at) if at else default_span(model)
    found = _steady_state(held_over(model, span.time))
    return replace(found, notices=(span.notice(model), *found.notices))


def read_span(model: Architecture, at: Time | None) -> Span | None:
    if at is None:
        return None
    if (time := model.read_time(at)) == 0:
        raise bad_argument("at", "a mean needs a time above 0. Give one.")
    return Span(time)


def varying_modules(model: Architecture) -> list[int]:
    """Those that a run can reach, and whose law varies in time."""
    if not model.laws.varying:
        return []
    reached = reached_modules(model)
    return [module for module in model.laws.varying if reached[module]]


def averaging_notice(model: Architecture, span: str, *, asked: bool) -> str:
    sources = dict.fromkeys(model.hierarchy.source(module, "law") for module in varying_modules(model))
    names = listing(model.named(list(sources)))
    notice = f"The intensity of {names} varies in time, and counts at its mean over {span}."
    return (
        notice
        if asked
        else f"{notice} For a ranking, a budget or a comparison, {argument('at')} sets this time."
    )


def held_over(model: Architecture, time: float) -> Architecture:
    """The model with each varying law held at its mean from now to `time`."""
    laws = model.laws.varying
    rates = {m: Rate(float(laws[m].cumulative(0.0, time)) / time) for m in varying_modules(model)}
    return model.with_arrays(model.laws.replace(rates)) if rates else model


def default_span(model: Architecture) -> Span:
    """The MTTF of runs that follow one another. Where there is none, the nearest thing to it."""
    from archrel.solve.service.continuous import mean_time_to_failure

    time, expected = first_failure_time(model)
    mttf = mean_time_to_failure(replace(model, on_end="restart", known_chain=model.chain))
    if mttf.value:
        return Span(mttf.value, "the MTTF")
    why = "the MTTF " + {"finite": "is 0", "infinite": "is infinite"}.get(
        mttf.status, "could not be computed"
    )
    count = "one failure is" if expected == 1 else "63% of all its failures are"
    return Span(time, f"{why}; {count} expected by then" if expected else why)


def first_failure_time(model: Architecture) -> tuple[float, float]:
    """The time by which one failure is expected, and 1; or, if fewer ever are, by which 63% of them, and those.

    It is near the MTTF, is far cheaper, and is finite also where a run may go on for ever.
    """
    from scipy.optimize import brentq

    silent = dict.fromkeys(model.laws.varying, Rate(0.0))
    flow = _steady_state(model.with_arrays(model.laws.replace(silent))).flow

    def expected(time: float) -> float:
        return time * _steady_state(held_over(model, time), flow).intensity if time else 0.0

    times, counts = _until_one(expected, 1 / float(flow.sum()))
    if not (level := 1.0 if counts[-1] >= 1 else _MOST_OF_ALL * max(counts)):
        return times[1], 0.0
    after = next(place for place, count in enumerate(counts) if count >= level)
    time = brentq(lambda t: expected(t) - level, times[after - 1], times[after], xtol=1e-300, rtol=1e-9)
    return float(time), level


def _until_one(expected: Callable[[float], float], first: float) -> tuple[list[float], list[float]]:
    """Ever longer times from 0, with the failures expected by each, until there is one."""
    times, counts = [0.0, first], [0.0, expected(first)]
    while counts[-1] < 1 and times[-1] < _LONGEST * first:
        time = times[-1] * min(max(1 / max(counts[-1], 1e-3), 4), 100)
        try:
            counts.append(expected(time))
        except (InputError, AccuracyError):  # a formula need not make sense for ever
            break
        times.append(time)
    return times, counts


def _steady_state(model: Architecture, flow: Floats | None = None) -> LongRun:
    """For constant laws. No law changes the `flow`, so it can be passed if it is known."""
    flat = flattened(model)
    chain, laws = flat.model.chain, flat.model.laws
    if flow is None:
        check_times(flat.model, chain, restart=True)
        flow = _visit_rates(chain)
    visits, occupancy, transfers = use_of(model, flow)
    notices = list(flat.notices)
    if model.on_end == "stop" and chain.has_end:
        notices.append(
            "The long-run intensity is that of runs that follow one another, despite 'on_end: stop'."
        )
    interfaces = np.zeros(len(transfers))
    if chain.interface is not None:
        survival = laws.chances(chain.module, 0.0)[1]
        interfaces = by_interface(flat.model, flow * survival) * interface_chances(flat.model)[0]
    modules = laws.expected_failures(by_module(model, flow), by_module(model, flow * chain.time))
    total = float(modules.sum() + interfaces.sum())
    if flat.solved is not None:  # a visit's failures go to where in its calls they arise
        modules, interfaces = flat.solved.blame(flow[:, None])
        scale = total / (modules.sum() + interfaces.sum() or 1.0)
        modules, interfaces = modules * scale, interfaces * scale
    return LongRun(total, modules, interfaces, occupancy, visits, transfers, flow, tuple(notices))


def _visit_rates(chain: Chain) -> Floats:
    """The long-run visits to each state per unit of time."""
    if chain.has_end:
        visits = Absorbing(chain.moves, chain.end).visits(chain.start)
        return np.asarray(visits / (visits @ chain.time))
    # Without END the run may be caught in one of several closed classes, each with a pace of its own.
    share = long_run(chain.moves, chain.start)
    _, loop = connected_components(chain.moves, connection="strong")
    caught, lasting = np.bincount(loop, share), np.bincount(loop, share * chain.time)
    return np.asarray(share * (caught / np.where(lasting > 0, lasting, 1))[loop])
