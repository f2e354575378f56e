"""The interval on reliability that a model's evidence supports, and the inputs that widen it most."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from archrel.analysis.interval.draws import CUT_SET_PRIOR, PRIOR, End, Pool
from archrel.analysis.interval.evidence import Evidence
from archrel.analysis.interval.quantiles import Bound, find
from archrel.analysis.interval.solutions import log_odds
from archrel.arrays import Floats
from archrel.model.architecture import Architecture

if TYPE_CHECKING:
    from archrel.solve.service.continuous import Continuous

_INPUTS = 5  # that get an interval of their own
_CURVES, _TAIL_CURVES = 2000, 25  # drawn from each growth fit: at least so many, and so many in a tail
_TIME_FACTOR = 3  # times this close together share their draws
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
    """The figures for one run around which an interval is found."""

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
    """Each is (low, high). The last two take every call whose handling is unknown as survived."""

    reliability: Pair
    unreliability: Pair
    reliability_if_handled: Pair
    unreliability_if_handled: Pair


@dataclass(frozen=True, eq=False)
class ServiceInterval:
    """A row (low, high) for each of `times`."""

    times: Floats
    reliability: Floats
    unreliability: Floats


@dataclass(frozen=True)
class InputInterval:
    """The interval if this were the only uncertain input."""

    name: str
    kind: str  # module, interface, retry, handling, transitions or growth
    reliability: Pair
    unreliability: Pair


@dataclass(frozen=True, eq=False)
class Interval:
    """`inputs` are about one run, or without END about the latest time. The first matters most."""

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
    """The interval around these results of the model, if it has one, and the notices."""
    evidence, tail = Evidence(model), (1 - level) / 2
    if not len(evidence):
        return None, [*evidence.notices, _NO_EVIDENCE]
    pool = Pool(evidence, max(_CURVES, round(_TAIL_CURVES / tail)), seed)
    # Each question is a pair of ends, with the times that they serve and the estimates there.
    questions: list[tuple[tuple[End, End], Floats | None, Floats]] = []
    if run:
        questions.append(
            (_ends(evidence, pool, None), None, log_odds(run.reliability, run.unreliability)[None])
        )
    if service:
        times, first, places = np.unique(service.times, return_index=True, return_inverse=True)
        estimates = log_odds(service.reliability, service.unreliability)[first]
        questions += [(ends, times[part], estimates[part]) for ends, part in _spans(evidence, pool, times)]
    if not questions:
        return None, []
    curves = slice(bool(run), len(questions))
    if unknown := bool(run and evidence.calls.solver.if_handled):
        assert run
        estimate = log_odds(run.reliability_if_handled, run.unreliability_if_handled)[None]
        questions.append((_ends(evidence, pool, None, handled=True), None, estimate))
    whole = len(questions)
    ends, asked, estimate = questions[0]
    chosen = _widest(ends)
    latest = None if asked is None else asked[-1:]
    questions += [((ends[0].alone(n), ends[1].alone(n)), latest, estimate[-1:]) for n in chosen]

    found = find([Bound(end, at, tail, seed) for pair, at, _ in questions for end in pair], scheduler)
    odds = [
        np.column_stack([np.minimum(best, estimate), np.maximum(worst, estimate)])
        for worst, best, (_, _, estimate) in zip(found[::2], found[1::2], questions, strict=True)
    ]
    if not any(_has_width(pair) for pair in odds[:whole]):
        return None, [*evidence.notices, _NO_BEARING]
    in_service = None
    if service:
        curve = np.maximum.accumulate(np.concatenate(odds[curves][::-1]))  # R(t) never rises
        in_service = ServiceInterval(service.times, *_sides(curve[places]))
    inputs = [
        InputInterval(*evidence.describe(number), *_pairs(pair))
        for number, pair in zip(chosen, odds[whole:], strict=True)
        if _has_width(pair)
    ]
    inputs.sort(key=_width, reverse=True)
    interval = Interval(
        level,
        seed,
        _prior(evidence, any(len(ends[0].charged) > 1 for ends, _, _ in questions)),
        RunInterval(*_pairs(odds[0]), *_pairs(odds[whole - 1 if unknown else 0])) if run else None,
        in_service,
        tuple(inputs),
    )
    if run and run.bounds is not None:
        return interval, [
            *evidence.notices,
            "The interval leaves out the error from sampling the outage states.",
        ]
    return interval, evidence.notices


def _ends(evidence: Evidence, pool: Pool, time: float | None, *, handled: bool = False) -> tuple[End, End]:
    """The pessimistic end and the optimistic."""
    means = pool.mean_intensities(time)
    low, high = (End.of(evidence, pool, means, time, side, handled=handled) for side in (True, False))
    return low, high


def _spans(evidence: Evidence, pool: Pool, times: Floats) -> list[tuple[tuple[End, End], slice]]:
    """The rising `times` in stretches over which the inputs weigh about the same, latest first."""
    spans: list[tuple[tuple[End, End], slice]] = []
    steady = all(law.frozen for law in evidence.estimate.fits)
    stop = len(times)
    while stop:
        ends = _ends(evidence, pool, float(times[stop - 1]))
        start = int(np.searchsorted(times, times[stop - 1] / _TIME_FACTOR))
        if spans and steady and np.allclose(_weights(ends), _weights(spans[-1][0]), rtol=0, atol=0.01):
            spans[-1] = spans[-1][0], slice(start, spans[-1][1].stop)
        else:
            spans.append((ends, slice(start, stop)))
        stop = start
    return spans


def _weights(ends: tuple[End, End]) -> Floats:
    spreads = ends[0].spreads()
    return np.asarray(spreads / (spreads.max() or 1.0))


def _widest(ends: tuple[End, End]) -> list[int]:
    weights = _weights(ends)
    return [n for n in np.argsort(-weights.round(9), kind="stable")[:_INPUTS].tolist() if weights[n] > 0]


def _width(one: InputInterval) -> float:
    low, high = min(one.reliability, one.unreliability, key=max)  # the smaller side has the digits
    return high - low


def _has_width(odds: Floats) -> bool:
    return bool((odds[:, 1] > odds[:, 0] + 1e-6).any())


def _sides(odds: Floats) -> tuple[Floats, Floats]:
    """Rows (low, high) of reliability and of unreliability, from those of the log odds of failure."""
    return np.exp(-np.logaddexp(0, odds[:, ::-1])), np.exp(-np.logaddexp(0, -odds))


def _pairs(odds: Floats) -> tuple[Pair, Pair]:
    (low, high), (least, most) = (side[0].tolist() for side in _sides(odds))
    return (low, high), (least, most)


def _prior(evidence: Evidence, cut_set: bool) -> str:
    priors = [PRIOR] if len(evidence) > len(evidence.fitted) else []
    priors += [CUT_SET_PRIOR] if cut_set else []
    if evidence.fitted:
        from archrel.growth import posterior

        priors.append(posterior.PRIOR)
    return " ".join(priors)
