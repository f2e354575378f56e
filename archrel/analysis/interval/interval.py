"""The confidence interval on reliability that a model's data support, and the inputs that widen it most.

Each limit is a quantile of the reliability over random draws of the uncertain inputs. `evidence` lists those
inputs, `draws` draws them, and `quantiles` finds the quantile from a few exact solutions. The work is done in
the log odds of failure, which stay accurate whether reliability is near 0 or near 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from archrel.analysis.interval.draws import CUT_SET_PRIOR, PRIOR, CurvePool, LimitDistribution
from archrel.analysis.interval.evidence import ModelEvidence
from archrel.analysis.interval.quantiles import LimitQuantile, find_quantiles
from archrel.analysis.interval.solutions import log_odds
from archrel.arrays import Floats
from archrel.model.architecture import Architecture

if TYPE_CHECKING:
    from archrel.solve.service.continuous import Continuous

_MAX_INPUTS = 5  # the most inputs that get an interval of their own
# The fewest curves to draw from each growth fit: in all, and beyond each limit of the interval.
_MIN_CURVES, _MIN_TAIL_CURVES = 2000, 25
# Times in service that are within this factor of each other share their draws.
_TIME_FACTOR = 3
_NO_EVIDENCE = (
    "There is no interval, since the model holds no evidence: its figures are taken as given, which does "
    "not make them certain. Give laws as {failures: 3, visits: 10000} or {data: FILE}, and the flow as "
    "'transition_counts' or 'traces'."
)
_NO_BEARING = (
    "There is no interval, since none of the model's evidence bears noticeably on the figures asked for. "
    "Give laws as {failures: 3, visits: 10000} or {data: FILE}."
)

Pair = tuple[float, float]


class RunEstimate(Protocol):
    """The point estimates for one run, around which the interval is found."""

    @property
    def reliability(self) -> float: ...
    @property
    def unreliability(self) -> float: ...
    @property
    def reliability_if_handled(self) -> float: ...
    @property
    def unreliability_if_handled(self) -> float: ...
    @property
    def bounds(self) -> Pair | None: ...


@dataclass(frozen=True)
class RunInterval:
    """The intervals for one run, each as (low, high).

    The last two take every call whose handling is unknown as handled.
    """

    reliability: Pair
    unreliability: Pair
    reliability_if_handled: Pair
    unreliability_if_handled: Pair


@dataclass(frozen=True, eq=False)
class ServiceInterval:
    """The intervals on R(t) and on 1 - R(t). Each array has a row (low, high) for each of `times`."""

    times: Floats
    reliability: Floats
    unreliability: Floats


@dataclass(frozen=True)
class InputInterval:
    """The interval that would result if this input were the only uncertain one."""

    name: str
    kind: str  # module, interface, retry, handling, transitions or growth
    reliability: Pair
    unreliability: Pair


@dataclass(frozen=True, eq=False)
class Interval:
    """The confidence intervals for one run (`discrete`) and for the system in service (`continuous`).

    `inputs` has the inputs that widen the interval most, the widest first. Their intervals are for one run
    or, in a model without END, for the latest time.
    """

    level: float
    seed: int
    prior: str
    discrete: RunInterval | None
    continuous: ServiceInterval | None
    inputs: tuple[InputInterval, ...]


def find_interval(
    model: Architecture,
    run: RunEstimate | None,
    service: Continuous | None,
    *,
    level: float,
    seed: int,
    scheduler: str | None,
) -> tuple[Interval | None, list[str]]:
    """Return the interval around the point estimates `run` and `service`, and the notices.

    The interval is None if the model has no observations that affect those estimates.
    """
    evidence, tail = ModelEvidence(model), (1 - level) / 2
    if not len(evidence):
        return None, [*evidence.notices, _NO_EVIDENCE]
    pool = CurvePool(evidence, max(_MIN_CURVES, round(_MIN_TAIL_CURVES / tail)), seed)
    # Each query asks for one interval. It holds the distributions of the two limits, the times in service
    # (None for one run), and the point estimates as log odds. They come in this order: one run, the ranges of
    # time, one run with unknown handling taken as handled, and the single inputs.
    queries: list[tuple[tuple[LimitDistribution, LimitDistribution], Floats | None, Floats]] = []
    if run:
        queries.append(
            (_limits(evidence, pool, None), None, log_odds(run.reliability, run.unreliability)[None])
        )
    if service:
        times, first, time_index = np.unique(service.times, return_index=True, return_inverse=True)
        estimates = log_odds(service.reliability, service.unreliability)[first]
        queries += [
            (limits, times[part], estimates[part]) for limits, part in _time_ranges(evidence, pool, times)
        ]
    if not queries:
        return None, []
    service_queries = slice(bool(run), len(queries))
    if has_unknown_handling := bool(run and evidence.calls.solver.if_handled):
        assert run
        estimate = log_odds(run.reliability_if_handled, run.unreliability_if_handled)[None]
        queries.append((_limits(evidence, pool, None, handled=True), None, estimate))
    first_single_input = len(queries)
    limits, query_times, estimate = queries[0]
    chosen = _most_uncertain_inputs(limits)
    latest = None if query_times is None else query_times[-1:]
    queries += [((limits[0].for_input(n), limits[1].for_input(n)), latest, estimate[-1:]) for n in chosen]

    limit_odds = find_quantiles(
        [LimitQuantile(limit, at, tail, seed) for pair, at, _ in queries for limit in pair], scheduler
    )
    # For each query, rows (low, high) of log odds. They are widened if need be to include the point estimate.
    odds = [
        np.column_stack([np.minimum(best, estimate), np.maximum(worst, estimate)])
        for worst, best, (_, _, estimate) in zip(limit_odds[::2], limit_odds[1::2], queries, strict=True)
    ]
    if not any(_has_width(pair) for pair in odds[:first_single_input]):
        return None, [*evidence.notices, _NO_BEARING]
    in_service = None
    if service:
        # The ranges are put in the order of time. R(t) never rises, so neither limit on the odds may fall.
        curve = np.maximum.accumulate(np.concatenate(odds[service_queries][::-1]))
        in_service = ServiceInterval(service.times, *_probabilities(curve[time_index]))
    inputs = [
        InputInterval(*evidence.describe(number), *_pairs(pair))
        for number, pair in zip(chosen, odds[first_single_input:], strict=True)
        if _has_width(pair)
    ]
    inputs.sort(key=_width, reverse=True)
    interval = Interval(
        level,
        seed,
        _prior(evidence, any(len(limits[0].extra_failures) > 1 for limits, _, _ in queries)),
        RunInterval(*_pairs(odds[0]), *_pairs(odds[first_single_input - 1 if has_unknown_handling else 0]))
        if run
        else None,
        in_service,
        tuple(inputs),
    )
    if run and run.bounds is not None:
        return interval, [
            *evidence.notices,
            "The interval leaves out the error from sampling the outage states.",
        ]
    return interval, evidence.notices


def _limits(
    evidence: ModelEvidence, pool: CurvePool, time: float | None, *, handled: bool = False
) -> tuple[LimitDistribution, LimitDistribution]:
    """Return the distributions for the lower and the upper limit on reliability."""
    means = pool.mean_intensities(time)
    low, high = (
        LimitDistribution.of(evidence, pool, means, time, pessimistic, handled=handled)
        for pessimistic in (True, False)
    )
    return low, high


def _time_ranges(
    evidence: ModelEvidence, pool: CurvePool, times: Floats
) -> list[tuple[tuple[LimitDistribution, LimitDistribution], slice]]:
    """Split the ascending `times` into ranges that can share their draws, the latest range first.

    Return each range with the distributions of its two limits. If no fitted law varies in time, neighbouring
    ranges are merged where the inputs have about the same relative effect in both.
    """
    ranges: list[tuple[tuple[LimitDistribution, LimitDistribution], slice]] = []
    fits_are_constant = all(law.frozen for law in evidence.estimate.fits)
    stop = len(times)
    while stop:
        limits = _limits(evidence, pool, float(times[stop - 1]))
        start = int(np.searchsorted(times, times[stop - 1] / _TIME_FACTOR))
        if (
            ranges
            and fits_are_constant
            and np.allclose(_relative_spreads(limits), _relative_spreads(ranges[-1][0]), rtol=0, atol=0.01)
        ):
            ranges[-1] = ranges[-1][0], slice(start, ranges[-1][1].stop)
        else:
            ranges.append((limits, slice(start, stop)))
        stop = start
    return ranges


def _relative_spreads(limits: tuple[LimitDistribution, LimitDistribution]) -> Floats:
    """Return the standard deviation that each input causes, as a share of the largest."""
    spreads = limits[0].spreads()
    return np.asarray(spreads / (spreads.max() or 1.0))


def _most_uncertain_inputs(limits: tuple[LimitDistribution, LimitDistribution]) -> list[int]:
    """Return the numbers of the inputs that cause the most uncertainty, to first order, the largest first."""
    spreads = _relative_spreads(limits)
    return [n for n in np.argsort(-spreads.round(9), kind="stable")[:_MAX_INPUTS].tolist() if spreads[n] > 0]


def _width(interval: InputInterval) -> float:
    # Subtract the smaller pair, because numbers near 1 would lose the difference to rounding.
    low, high = min(interval.reliability, interval.unreliability, key=max)
    return high - low


def _has_width(odds: Floats) -> bool:
    return bool((odds[:, 1] > odds[:, 0] + 1e-6).any())


def _probabilities(odds: Floats) -> tuple[Floats, Floats]:
    """Convert rows (low, high) of the log odds of failure to such rows of reliability and unreliability."""
    return np.exp(-np.logaddexp(0, odds[:, ::-1])), np.exp(-np.logaddexp(0, -odds))


def _pairs(odds: Floats) -> tuple[Pair, Pair]:
    """Return the intervals on reliability and on unreliability for the first row of log odds."""
    (low, high), (least, most) = (side[0].tolist() for side in _probabilities(odds))
    return (low, high), (least, most)


def _prior(evidence: ModelEvidence, cut_set: bool) -> str:
    """Return the description of the priors that were used."""
    priors = [PRIOR] if len(evidence) > len(evidence.fitted) else []
    priors += [CUT_SET_PRIOR] if cut_set else []
    if evidence.fitted:
        from archrel.growth import posterior

        priors.append(posterior.PRIOR)
    return " ".join(priors)
