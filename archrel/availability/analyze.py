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
from archrel.availability.outages import Cause, causes, long_run_notices, shares, time_before_outage
from archrel.availability.rewards import Reward, expected_rewards
from archrel.availability.states import StateSpace, generate
from archrel.availability.system import System
from archrel.availability.transient import AvailabilityCurve, availability_at, reliability_at
from archrel.errors import AccuracyError, InputError
from archrel.markov.steady_state import long_run
from archrel.model.shared_arguments import Time, read_times
from archrel.results import INTERNAL, Records, Result
from archrel.units import convert
from archrel.work import progress

SEARCHED_STATES = 2000  # the most states for which A(t)'s minimum is sought unasked, in about a second
# From this many states, R(t) is solved in a second thread. With fewer, the threads only wait for the GIL.
_THREADED_STATES = 30_000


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
    # A(t) at the times that were searched for its minimum.
    curve: AvailabilityCurve | None = field(metadata=INTERNAL, repr=False)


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
        Give those figures at 101 times from 0 to this one.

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
        steady_state = long_run(space.rates, space.start)
        notices += long_run_notices(space, steady_state)
        advance(1)
        mttf, sojourn = time_before_outage(space, notices)
        advance(1)
        frequency, by_event = causes(system, space, steady_state, sojourn, notices)
        advance(1)
        with ThreadPoolExecutor(1) as pool:  # the sparse products release the GIL
            solve_reliability = partial(reliability_at, space, steady_state, times)
            get_reliability = (
                pool.submit(solve_reliability).result if space.size >= _THREADED_STATES else solve_reliability
            )
            curve, minimum = _curve_and_minimum(space, steady_state, times, notices)
            reliability, unreliability = get_reliability()
        advance(1)
    availability, unavailability = shares(space, steady_state)
    asked = curve.at(times) if curve else AvailabilityCurve.empty(space)
    # Downtime after a failure that is never repaired belongs to no outage that ends, so the MTTR omits it.
    unit, repaired = system.time_unit, float(by_event.columns["downtime_share"].sum())
    return Availability(
        states=space.size,
        time_unit=unit,
        availability=availability,
        unavailability=unavailability,
        downtime_per_year=convert(unavailability, "y", unit) if unit else None,
        mttf=mttf,
        outage_frequency=frequency,
        mean_outage_time=unavailability * repaired / frequency if frequency and repaired > 0 else None,
        causes=by_event,
        times=times,
        point_availability=asked.point[:, 0],
        point_unavailability=asked.point[:, 1],
        mean_availability=asked.mean[:, 0],
        mean_unavailability=asked.mean[:, 1],
        reliability=reliability,
        unreliability=unreliability,
        minimum=minimum,
        rewards=expected_rewards(
            system, space, steady_state, None if mttf is None else sojourn, asked.accumulated
        ),
        parameters=dict(system.parameters),
        notices=tuple(notices),
        model=system,
        curve=curve,
    )


def _curve_and_minimum(
    space: StateSpace, steady_state: Floats, times: Floats, notices: list[str]
) -> tuple[AvailabilityCurve | None, Minimum | None]:
    """A(t) and its minimum. If the search for the minimum fails, A(t) is still given at `times`."""
    if not len(times) and space.size > SEARCHED_STATES:
        notices.append(
            f"With more than {SEARCHED_STATES:,} states, the minimum of A(t) is sought only on request: "
            f"give {argument('horizon')} or {argument('at')}."
        )
        return None, None
    try:
        return search_until(space, steady_state, times) if len(times) else search_all(space, steady_state)
    except AccuracyError as error:
        curve = availability_at(space, steady_state, np.unique(times)) if len(times) else None
        notices.append(
            f"The minimum of A(t) is not given: {str(error).rstrip('.')}. Try a shorter {argument('horizon')}."
        )
        return curve, None
