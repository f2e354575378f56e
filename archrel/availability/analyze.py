"""Availability analysis: the steady state, the MTTF, the causes of outages, A(t), R(t) and rewards."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from archrel.arguments import argument
from archrel.arrays import Floats
from archrel.availability.check import review_system
from archrel.availability.minimum import Minimum, search_all, search_until
from archrel.availability.outages import Cause, causes, lasting_notices, shares, time_before_outage
from archrel.availability.rewards import Reward, expected_rewards
from archrel.availability.states import StateSpace, generate
from archrel.availability.system import System
from archrel.availability.transient import Curve, availability_at, reliability_at
from archrel.errors import AccuracyError, InputError
from archrel.markov.steady_state import long_run
from archrel.model.shared_arguments import Time, read_times
from archrel.results import INTERNAL, Records, Result
from archrel.units import convert
from archrel.work import progress

SEARCHED_STATES = 2000  # up to here the minimum is sought unasked, as that takes about a second
_THREADED_STATES = 30_000  # from here R(t) is solved beside A(t); below, threads wait for each other


@dataclass(frozen=True, eq=False)
class Availability(Result):
    """The result of `analyze_availability`. Times and rates are in `time_unit`, and arrays run along `times`.

    Attributes
    ----------
    states : int
        The number of reachable states.
    time_unit : str or None
        The system's unit of time.
    availability, unavailability : float
        The steady-state shares of time up and down.
    downtime_per_year : float or None
        None without a unit of time.
    mttf : float or None
        The mean time from the start to the first down state. None where it is infinite.
    outage_frequency : float
        Outages per unit of time in the steady state. Its inverse is the MTBF.
    mean_outage_time : float or None
        The mean length of an outage (MTTR).
    causes : mapping of str to Cause
        For each event that starts outages: `outage_frequency`, `outage_share`, `downtime_share` and
        `first_outage_share`.
    times : ndarray
        The times asked for.
    point_availability, point_unavailability : ndarray
        A(t), the chance of being up at t, and its complement.
    mean_availability, mean_unavailability : ndarray
        Their means from 0 to t (interval availability).
    reliability, unreliability : ndarray
        R(t), the chance of no outage up to t, and its complement.
    minimum : Minimum or None
        The lowest A(t) up to the time `until`: its `time`, `availability` and `unavailability`.
    rewards : dict of str to Reward
        For each reward: `long_run`, `until_failure` and `accumulated`.
    parameters : dict of str to float
        The value of each parameter.
    notices : tuple of str
        What was assumed or left out.

    Examples
    --------
    >>> import archrel
    >>> result = archrel.analyze_availability(archrel.load_system("models/k-out-of-n.yaml"))
    >>> round(result.mttf), result.causes["failure"].outage_share
    (702778, 1.0)
    """

    view = "availability"

    states: int
    time_unit: str | None
    availability: float
    unavailability: float
    downtime_per_year: float | None
    mttf: float | None
    outage_frequency: float
    mean_outage_time: float | None
    causes: Records[Cause]
    times: Floats
    point_availability: Floats
    point_unavailability: Floats
    mean_availability: Floats
    mean_unavailability: Floats
    reliability: Floats
    unreliability: Floats
    minimum: Minimum | None
    rewards: dict[str, Reward]
    parameters: dict[str, float]
    notices: tuple[str, ...]
    model: System = field(metadata=INTERNAL, repr=False)
    curve: Curve | None = field(metadata=INTERNAL, repr=False)  # on the grid that was searched


def analyze_availability(
    system: System, *, at: Time | Iterable[Time] | None = None, horizon: Time | None = None
) -> Availability:
    """Solve a repairable system for its availability, MTTF, causes of outages and rewards.

    Parameters
    ----------
    system : System
        From `load_system`.
    at : float or str, or several, optional
        Times at which to give A(t), R(t) and the accumulated rewards, such as ``"8 h"``.
    horizon : float or str, optional
        The same at 101 times from 0 to this one.

    Returns
    -------
    Availability
        Its minimum of A(t) is taken up to the last time asked for, and over all time if there is none.

    Examples
    --------
    >>> import archrel
    >>> result = archrel.analyze_availability(archrel.load_system("models/k-out-of-n.yaml"), at="1 y")
    >>> print(f"{result.unavailability:.3g} {result.reliability[0]:.4f}")
    3.44e-05 0.9876
    """
    if not isinstance(system, System):
        raise InputError("analyze_availability takes a system. Get one from load_system(path).")
    times = read_times(system.read_time, at, horizon)
    space = generate(system)
    notices = review_system(system, space)
    with progress("Solving", 4) as advance:
        limit = long_run(space.rates, space.start)
        notices += lasting_notices(space, limit)
        advance(1)
        mttf, stay = time_before_outage(space, notices)
        advance(1)
        frequency, by_event = causes(system, space, limit, stay, notices)
        advance(1)
        with ThreadPoolExecutor(1) as pool:  # the sparse products release the GIL
            surviving = partial(reliability_at, space, limit, times)
            pending = pool.submit(surviving).result if space.size >= _THREADED_STATES else surviving
            curve, minimum = _curve_and_minimum(space, limit, times, notices)
            reliability, unreliability = pending()
        advance(1)
    availability, unavailability = shares(space, limit)
    asked = curve.at(times) if curve else Curve.empty(space)
    unit, ending = system.time_unit, float(by_event.columns["downtime_share"].sum())
    return Availability(
        states=space.size,
        time_unit=unit,
        availability=availability,
        unavailability=unavailability,
        downtime_per_year=convert(unavailability, "y", unit) if unit else None,
        mttf=mttf,
        outage_frequency=frequency,
        mean_outage_time=unavailability * ending / frequency if frequency and ending > 0 else None,
        causes=by_event,
        times=times,
        point_availability=asked.point[:, 0],
        point_unavailability=asked.point[:, 1],
        mean_availability=asked.mean[:, 0],
        mean_unavailability=asked.mean[:, 1],
        reliability=reliability,
        unreliability=unreliability,
        minimum=minimum,
        rewards=expected_rewards(system, space, limit, None if mttf is None else stay, asked.accumulated),
        parameters=dict(system.parameters),
        notices=tuple(notices),
        model=system,
        curve=curve,
    )


def _curve_and_minimum(
    space: StateSpace, limit: Floats, times: Floats, notices: list[str]
) -> tuple[Curve | None, Minimum | None]:
    """A(t) and its minimum. A search that fails must not cost the figures that were asked for."""
    if not len(times) and space.size > SEARCHED_STATES:
        notices.append(
            f"With more than {SEARCHED_STATES:,} states, the minimum of A(t) is sought only on request: "
            f"give {argument('horizon')} or {argument('at')}."
        )
        return None, None
    try:
        return search_until(space, limit, times) if len(times) else search_all(space, limit)
    except AccuracyError as error:
        curve = availability_at(space, limit, np.unique(times)) if len(times) else None
        notices.append(
            f"The minimum of A(t) is not given: {str(error).rstrip('.')}. Try a shorter {argument('horizon')}."
        )
        return curve, None
