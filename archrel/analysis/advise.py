"""`advise`: which reliability model suits a system, what each model predicts, and what to measure next.

The choice follows Yakovyna (2015). It goes by the complexity index s, the shape parameter of a growth curve
that is fitted to the failures of the whole system in testing. The higher s is, the more detail the model
needs: first the growth curve alone, then the architecture in discrete time, then in continuous time, and at
last with the failures of its interfaces.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from archrel.analysis.analyze.discrete import Discrete, analyze_discrete
from archrel.arguments import argument
from archrel.arrays import Floats
from archrel.errors import bad_argument, listing, quote
from archrel.growth.data import UNIT_SECONDS, FailureData
from archrel.growth.fit import INDEX, Growth, fit_growth
from archrel.growth.intervals import Interval
from archrel.model.architecture import Architecture, expect_model
from archrel.model.laws import PerVisit
from archrel.model.modified import all_handled, always_up
from archrel.model.shared_arguments import Time
from archrel.results import INTERNAL, Result
from archrel.solve.calls.graph import call_graph
from archrel.solve.long_run import long_run_intensity
from archrel.solve.review import named_modules, reached_modules, review, untimed
from archrel.solve.service.continuous import reliability_at
from archrel.solve.service.flattening import flattened
from archrel.solve.solver import Solver

GROWTH, DISCRETE, CONTINUOUS, WITH_INTERFACES = (
    "growth",
    "discrete",
    "continuous",
    "continuous-with-interfaces",
)
# For each class of complexity, the bound that s stays below and the model that is recommended.
CLASSES = {
    "simple": (0.66, GROWTH),
    "medium": (1.6, DISCRETE),
    "complex": (2.28, CONTINUOUS),
    "very-complex": (math.inf, WITH_INTERFACES),
}
# Interfaces or outages do not affect the choice of model if they cause less than this share of the failures.
NEGLIGIBLE = 0.01
# A run is taken to be over after this many times its mean length. By Markov's inequality, at most one run in
# a million lasts longer.
_RUN_IS_OVER = 1e6
# The advice warns if the unreliabilities from the test data and from the architecture differ by more than
# this factor.
_DISAGREEMENT = 3.0


@dataclass(frozen=True)
class Prediction:
    """One model's chances of operating for `Advice.time` without a failure, and with one."""

    reliability: float
    unreliability: float


@dataclass(frozen=True, eq=False)
class Advice(Result):
    """The result of `advise`.

    Attributes
    ----------
    s, s_interval, complexity
        The complexity index of the test failures, its 95% interval and its class. None if it cannot be fitted.
    interface_share : float or None
        The share of the failures that interfaces cause.
    recommended, reason : str
        The name of the model to use, and why.
    time, time_unit
        The time that the predictions cover: the time asked for, or else the mean length of a run.
    result : Prediction or None
        The recommended model's `reliability` and `unreliability`.
    reliability_if_handled : float or None
        The same reliability, if every call whose handling is unknown is handled.
    models : mapping of str to Prediction or None
        The prediction of each model, or None if the data that it needs are missing.
    next_evidence : tuple of str
        What to measure next.
    notices : tuple of str

    Examples
    --------
    >>> import archrel
    >>> advice = archrel.advise(archrel.load("models/checkout.yaml"), archrel.read_failures("models/ntds.csv"))
    >>> list(advice.models)
    ['growth', 'discrete', 'continuous', 'continuous-with-interfaces']
    """

    view = "advice"

    s: float | None
    s_interval: Interval | None
    complexity: str | None
    interface_share: float | None
    recommended: str
    reason: str
    time: float
    time_unit: str | None
    result: Prediction | None
    reliability_if_handled: float | None
    models: Mapping[str, Prediction | None]
    next_evidence: tuple[str, ...]
    notices: tuple[str, ...]
    model: Architecture = field(metadata=INTERNAL, repr=False)
    growth: Growth = field(metadata=INTERNAL, repr=False)
    if_handled: Prediction | None = field(metadata=INTERNAL, repr=False)  # None if no handling is unknown
    one_run: bool = field(metadata=INTERNAL, repr=False)  # whether `time` is the mean length of a run


def advise(model: Architecture, failures: FailureData, *, at: Time | None = None) -> Advice:
    """Choose a reliability model by the complexity index of the test failures, and compare all four.

    Parameters
    ----------
    model : Architecture
    failures : FailureData
        The failures of the whole system in testing, from `read_failures`.
    at : float or str, optional
        The time in operation that the models predict for. By default, one run.

    Returns
    -------
    Advice

    Examples
    --------
    >>> import archrel
    >>> model, failures = archrel.load("models/checkout.yaml"), archrel.read_failures("models/ntds.csv")
    >>> archrel.advise(model, failures, at="8 h").recommended
    'continuous-with-interfaces'
    """
    expect_model(model)
    if not isinstance(failures, FailureData):
        raise bad_argument("failures", f"cannot use {quote(failures)}. Pass what read_failures gives.")
    notices, growth = review(model), fit_growth(failures, models=INDEX)
    index_fit = growth.models[INDEX]
    notices += growth.notices
    asked = None if at is None else model.read_time(at)
    one_run = asked is None and model.chain.has_end
    if asked is None and not one_run:
        asked = 1.0
        notices.append(
            f"The model has no END, so the models are compared over a time of 1. Choose it with {argument('at')}."
        )
    # Results in service leave outages out, because one outage would last for many runs. So unless the
    # question is about one run, discrete time leaves them out too.
    analyzed = model if one_run else always_up(model)
    run, run_notices = analyze_discrete(analyzed) if model.chain.has_end else (None, [])
    time = asked if asked is not None else (run and run.run_time) or math.nan
    notices += run_notices

    models: dict[str, Prediction | None] = dict.fromkeys(name for _, name in CLASSES.values())
    if index_fit.estimate and math.isfinite(time):
        test_time = time * _data_per_model_time(model, failures, notices)
        models[GROWTH] = _from_hazard(float(index_fit.estimate.curve.cumulative(failures.end, test_time)))
    models |= _architecture_predictions(model, run, time, one_run, notices)
    interface_share, module_shares = _failure_shares(model, run, time)
    complexity = None if growth.s is None else _complexity_class(growth.s)
    recommended, reason = _recommend(growth, complexity, interface_share, has_end=run is not None)
    if (
        one_run
        and run
        and recommended != DISCRETE
        and (outage_share := _outage_share(model, run)) >= NEGLIGIBLE
    ):
        recommended = DISCRETE
        reason += (
            f" But outages cause {outage_share:.1%} of the failures, and only discrete time allows for them."
        )
    if_handled = None
    if recommended != GROWTH and (handled := all_handled(analyzed)) is not analyzed:
        handled_run = analyze_discrete(handled)[0] if run else None
        if_handled = _architecture_predictions(handled, handled_run, time, one_run, []).get(recommended)
    result, interval = models[recommended], (index_fit.intervals or {}).get("s")
    next_evidence = (
        *_advice_on_testing(growth, interval),
        *_advice_on_model(model, recommended, module_shares),
        *_advice_on_disagreement(models),
    )
    return Advice(
        *(
            growth.s,
            interval,
            complexity,
            interface_share,
            recommended,
            reason,
            time,
            model.time_unit,
            result,
        ),
        None if result is None else (if_handled or result).reliability,
        *(models, next_evidence, tuple(dict.fromkeys(notices)), model, growth, if_handled, one_run),
    )


def _architecture_predictions(
    model: Architecture, run: Discrete | None, time: float, one_run: bool, notices: list[str]
) -> dict[str, Prediction]:
    """Return the predictions in discrete and continuous time, as far as the model has the data for them."""
    models = {}
    if run and one_run:
        models[DISCRETE] = Prediction(run.reliability, run.unreliability)
    elif run and run.run_time:
        models[DISCRETE] = _repeated_runs(run, 1 if model.on_end == "stop" else time / run.run_time)
    if _is_timed(model) and math.isfinite(time):
        flat = flattened(model)
        notices += flat.notices
        models[WITH_INTERFACES] = models[CONTINUOUS] = _in_service(flat.model, time, one_run)
        if model.interfaces:
            perfect_interfaces = model.with_arrays(
                model.laws, dict.fromkeys(model.interfaces, PerVisit.failing(0))
            )
            models[CONTINUOUS] = _in_service(flattened(perfect_interfaces).model, time, one_run)
    return models


def _is_timed(model: Architecture) -> bool:
    """Whether the time of every visit is known, and at least one such time is above 0."""
    called = model.time[call_graph(model).called]
    return not untimed(model).any() and bool((model.chain.time > 0).any() or (called > 0).any())


def _outage_share(model: Architecture, run: Discrete) -> float:
    """The share of the unreliability that would vanish if nothing were ever down."""
    if not (model.has_outages and run.unreliability):
        return 0.0
    return 1 - Solver(always_up(model)).outcome.unreliability / run.unreliability


def _complexity_class(s: float) -> str:
    return next((name for name, (bound, _) in CLASSES.items() if s < bound), "very-complex")


def _recommend(
    growth: Growth, complexity: str | None, interface_share: float | None, has_end: bool
) -> tuple[str, str]:
    """Return the model to use and the reason for it."""
    if complexity is None:
        chosen = DISCRETE
        reason = f"There is no complexity index, so the architecture decides: {growth.models[INDEX].reason}."
    else:
        chosen = CLASSES[complexity][1]
        why = {
            GROWTH: "is below 0.66: the growth curve of the whole system is enough",
            DISCRETE: "is from 0.66 to 1.6: the architecture matters, and discrete time describes it well enough",
            CONTINUOUS: "is from 1.6 to 2.28: the architecture and the time spent in each module both matter",
            WITH_INTERFACES: "is 2.28 or more: the architecture, its timing and its interfaces all matter",
        }
        reason = f"s = {growth.s:.3g} {why[chosen]}."
    if interface_share is not None and interface_share >= NEGLIGIBLE and chosen != WITH_INTERFACES:
        return (
            WITH_INTERFACES,
            f"{reason} But interfaces cause {interface_share:.1%} of the failures, which is not negligible.",
        )
    if chosen == DISCRETE and not has_end:
        return CONTINUOUS, f"{reason} But the model has no END, and so no runs for discrete time to count."
    return chosen, reason


def _data_per_model_time(model: Architecture, failures: FailureData, notices: list[str]) -> float:
    """The factor that converts a time from the model's unit to the unit of the failure data."""
    if model.time_unit and failures.time_unit:
        return UNIT_SECONDS[model.time_unit] / UNIT_SECONDS[failures.time_unit]
    if model.time_unit:
        notices.append(
            f"The failure data names no unit of time, and is taken to be in {model.time_unit}. "
            f"Name it with {argument('time_unit')}."
        )
    else:
        notices.append("The model names no unit of time, and is taken to use that of the failure data.")
    return 1.0


def _from_hazard(hazard: float) -> Prediction:
    """The prediction for a cumulative hazard, which is -log(reliability)."""
    return Prediction(math.exp(-hazard), -math.expm1(-hazard))


def _repeated_runs(run: Discrete, runs: float) -> Prediction:
    """The prediction for a number of independent runs in a row, which need not be a whole number."""
    if run.reliability == 0:
        return _from_hazard(math.inf if runs else 0.0)
    return _from_hazard(
        -runs * (math.log1p(-run.unreliability) if run.reliability > 0.5 else math.log(run.reliability))
    )


def _in_service(model: Architecture, time: float, one_run: bool) -> Prediction:
    """The prediction in continuous time, up to `time` or for one whole run of that mean length."""
    if one_run:
        # R(t) at the mean length of a run would give too much weight to the modules that a run visits first.
        # So follow a single run to its end.
        model, time = replace(model, on_end="stop", known_chain=model.chain), _RUN_IS_OVER * time
    reliability, unreliability = reliability_at(model, np.array([time]))
    return Prediction(float(reliability[0]), float(unreliability[0]))


def _failure_shares(model: Architecture, run: Discrete | None, time: float) -> tuple[float | None, Floats]:
    """Return the share of the failures that all interfaces cause, and the share that each module causes.

    The first is None for a model that has neither END nor the times for a long-run intensity.
    """
    if run:
        modules, interfaces = (
            np.nan_to_num(part.columns["failure_share"]) for part in (run.modules, run.interfaces)
        )
    elif _is_timed(model):
        long_run = long_run_intensity(model, time)
        modules, interfaces = model.by_owner(long_run.modules), long_run.interfaces
    else:
        return None, np.zeros(len(model.owners))
    total = float(modules.sum() + interfaces.sum())
    return (float(interfaces.sum()) / total, modules / total) if total else (0.0, modules)


def _advice_on_testing(growth: Growth, interval: Interval | None) -> Iterator[str]:
    """Yield what to do if the test data do not yet fix s. `interval` is the 95% interval of s."""
    verdict = growth.sufficiency.verdict
    if growth.s is None:
        yield "More system testing, until failures thin out: without that there is no complexity index."
    elif interval and _complexity_class(interval[0]) != _complexity_class(interval[1]):
        yield (
            f"More system testing: the 95% interval of s, {interval[0]:.2g} to {interval[1]:.2g}, spans "
            "several classes, so the choice of model may change."
        )
    elif verdict == "boundary":
        yield "The faults left, from 'archrel fit': s is on its bound 0, and cannot show whether testing is enough."
    elif verdict != "settled":
        yield "More system testing: s has not settled. 'archrel fit' shows its course."


def _advice_on_model(model: Architecture, recommended: str, shares: Floats) -> Iterator[str]:
    """Yield the measurements that the architecture lacks. `shares` are the modules' shares of failures."""
    if (missing := untimed(model)).any():
        yield f"The time of a visit to {named_modules(model, missing)}: without it only discrete time has a result."
    if recommended == GROWTH:
        return
    if all_handled(model) is not model:
        yield "Fault injection into the calls whose handling is unknown: 'archrel impact' ranks them."
    if (without_law := reached_modules(model) & ~model.laws.stated).any():
        yield f"Failure data for {named_modules(model, without_law)}, whose own work is taken never to fail."
    if not model.interfaces:
        yield "Failures of hand-overs between modules, from integration tests: the model holds none."
    if shares.any():
        weakest = int(shares.argmax())
        if {*model.laws.counted, *model.laws.fitted}.isdisjoint(model.hierarchy.members(weakest)):
            yield (
                f"Test data for {listing(model.named([weakest]))}: it causes {shares[weakest]:.0%} of the "
                "failures, and its law is a stated figure with no evidence behind it."
            )
    if not (model.flow.counted or model.has_calls):
        yield "Traces of real runs, for 'archrel learn': the transition probabilities are stated, not counted."


def _advice_on_disagreement(models: Mapping[str, Prediction | None]) -> Iterator[str]:
    """Yield what to check if the growth curve and the architecture give very different predictions."""
    tested, from_architecture = models[GROWTH], models[WITH_INTERFACES] or models[DISCRETE]
    if tested is None or from_architecture is None:
        return
    low, high = sorted((tested.unreliability, from_architecture.unreliability))
    if high > _DISAGREEMENT * low:
        yield (
            f"Why system tests show {'more' if tested.unreliability == high else 'fewer'} failures than the "
            "architecture predicts: check the units of time, the modules' laws, and that tests follow real usage."
        )
