"""`analyze`: the reliability of one run and of the system in service, with an optional interval."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from archrel.analysis.analyze.discrete import Discrete, analyze_discrete
from archrel.arguments import argument
from archrel.model.architecture import Architecture, expect_model
from archrel.model.shared_arguments import Time, read_level, read_seed, read_times, with_failures
from archrel.results import INTERNAL, Result
from archrel.solve.review import review

if TYPE_CHECKING:
    from archrel.analysis.interval.interval import Interval
    from archrel.solve.service.continuous import Continuous

# The highest confidence level of an interval. A higher one would need too many random draws in the tails.
_MAX_LEVEL = 0.999


@dataclass(frozen=True, eq=False)
class Analysis(Result):
    """The result of `analyze`.

    Attributes
    ----------
    discrete : Discrete or None
        One run: `reliability`, `unreliability`, `method`, and figures by name in `modules`, `operations`,
        `interfaces`, `entries`, `use_cases` and `variables`. None for a model without END.
    continuous : Continuous or None
        In service: arrays of `reliability` and `intensity` along `times`, `occupancy` and the `mttf`.
        None if no time was asked for.
    interval : Interval or None
        None unless one was asked for and the model has counts or fits to derive it from.
    order, states : int
        The order of the Markov chain, and the number of states of the equivalent first-order chain.
    time_unit : str or None
    notices : tuple of str
        What was assumed.

    Examples
    --------
    >>> import archrel
    >>> result = archrel.analyze(archrel.load("models/cheung.yaml"))
    >>> result.discrete.method, result.continuous
    ('exact', None)
    """

    view = "analysis"

    order: int
    states: int
    time_unit: str | None
    discrete: Discrete | None
    continuous: Continuous | None
    notices: tuple[str, ...]
    model: Architecture = field(metadata=INTERNAL, repr=False)
    interval: Interval | None = None
    level: float | None = field(default=None, metadata=INTERNAL, repr=False)  # the confidence level asked for


def analyze(
    model: Architecture,
    *,
    at: Time | Iterable[Time] | None = None,
    horizon: Time | None = None,
    fail: Mapping[str, float | str] | None = None,
    down: str | Iterable[str] | None = None,
    interval: float | str | None = None,
    seed: int = 0,
    scheduler: str | None = None,
) -> Analysis:
    """Compute the reliability of one run, and of the system in service.

    Parameters
    ----------
    model : Architecture
    at : float, str or iterable of them, optional
        Times in service, such as "8 h", at which to give R(t) and the failure intensity.
    horizon : float or str, optional
        A time up to which to give them as curves.
    fail : mapping of str to float or str, optional
        What if these modules or operations failed with these probabilities at each visit or call?
    down : str or iterable of str, optional
        What if these modules, operations or resources were down?
    interval : float or str, optional
        A confidence level, such as 0.9. The result then has intervals for the uncertainty in the data.
    seed : int, default 0
        The seed of the random draws for the interval.
    scheduler : str, optional
        The address of a Dask scheduler on which to compute the interval.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> import archrel
    >>> model = archrel.load("models/cheung.yaml")
    >>> round(archrel.analyze(model).discrete.reliability, 4)
    0.8299
    """
    expect_model(model)
    level, seed = None if interval is None else read_level(interval, _MAX_LEVEL), read_seed(seed)
    model = with_failures(model, fail, down)
    times = read_times(model.read_time, at, horizon)
    notices = review(model)
    discrete = None
    if model.chain.has_end:
        discrete, new_notices = analyze_discrete(model)
        notices += new_notices
    else:
        ask = "" if len(times) else f" Ask for R(t) with {argument('at')} or {argument('horizon')}."
        notices.append(f"The model has no END, so there is no reliability of one run.{ask}")
    continuous = None
    if len(times):
        from archrel.solve.service.continuous import analyze_continuous

        continuous, new_notices = analyze_continuous(model, model.chain, times)
        notices += new_notices
    interval_result = None
    if level is not None:
        from archrel.analysis.interval.interval import find_interval

        interval_result, new_notices = find_interval(
            model, discrete, continuous, level=level, seed=seed, scheduler=scheduler
        )
        notices += new_notices
    elif scheduler is not None:
        notices.append(
            f"Only {argument('interval')} has work for a cluster, so {argument('scheduler')} was not used."
        )
    return Analysis(
        model.order,
        model.chain.size,
        model.time_unit,
        discrete,
        continuous,
        tuple(notices),
        model,
        interval_result,
        level,
    )
