"""Which reliability model suits this system, what each of them says, and what to measure next."""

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
from archrel.model.questions import Time
from archrel.model.variants import all_handled, always_up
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
# The bound below which s is in each class, and the model for it.
CLASSES = {
    "simple": (0.66, GROWTH),
    "medium": (1.6, DISCRETE),
    "complex": (2.28, CONTINUOUS),
    "very-complex": (math.inf, WITH_INTERFACES),
}
NEGLIGIBLE = 0.01  # of all failures, for those of interfaces or of outages
_RUN_IS_OVER = 1e6  # mean run times; by Markov's inequality at most one run in a million lasts longer
_DISAGREEMENT = 3.0  # a ratio between the test data's failure rate and the architecture's


@dataclass(frozen=True)
class Prediction:
    """What one model says of the advice's `time` in operation."""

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
        What the predictions are for: the time asked for, or the mean length of a run.
    result : Prediction or None
        The recommended model's `reliability` and `unreliability`.
    reliability_if_handled : float or None
        The same reliability, if every call whose handling is unknown is handled.
    models : mapping of str to Prediction or None
        That of each model; None where its evidence is missing.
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
    index = growth.models[INDEX]
    notices += growth.notices
    asked = None if at is None else model.read_time(at)
    one_run = asked is None and model.chain.has_end
    if asked is None and not one_run:
        asked = 1.0
        notices.append(
            f"The model has no END, so the models are compared over a time of 1. Choose it with {argument('at')}."
        )
    # In service outages are left out, so they are here too: one outage would last for many runs.
    served = model if one_run else always_up(model)
    run, more = analyze_discrete(served) if model.chain.has_end else (None, [])
    time = asked if asked is not None else (run and run.run_time) or math.nan
    notices += more

    models: dict[str, Prediction | None] = dict.fromkeys(name for _, name in CLASSES.values())
    if index.estimate and math.isfinite(time):
        width = time * _data_per_model_time(model, failures, notices)
        models[GROWTH] = _from_hazard(float(index.estimate.curve.cumulative(failures.end, width)))
    models |= _of_architecture(model, run, time, one_run, notices)
    share, shares = _shares(model, run, time)
    complexity = None if growth.s is None else _class_of(growth.s)
    recommended, reason = _recommend(growth, complexity, share, has_end=run is not None)
    if one_run and run and recommended != DISCRETE and (lasting := _outage_share(model, run)) >= NEGLIGIBLE:
        recommended = DISCRETE
        reason += f" But outages cause {lasting:.1%} of the failures, and only discrete time allows for them."
    hopeful = None
    if recommended != GROWTH and (handled := all_handled(served)) is not served:
        best = analyze_discrete(handled)[0] if run else None
        hopeful = _of_architecture(handled, best, time, one_run, []).get(recommended)
    result, interval = models[recommended], (index.intervals or {}).get("s")
    wanted = (*_of_testing(growth, interval), *_of_model(model, recommended, shares), *_of_agreement(models))
    return Advice(
        *(growth.s, interval, complexity, share, recommended, reason, time, model.time_unit, result),
        None if result is None else (hopeful or result).reliability,
        *(models, wanted, tuple(dict.fromkeys(notices)), model, growth, hopeful, one_run),
    )


def _of_architecture(
    model: Architecture, run: Discrete | None, time: float, one_run: bool, notices: list[str]
) -> dict[str, Prediction]:
    """The predictions that the architecture has the evidence for."""
    models = {}
    if run and one_run:
        models[DISCRETE] = Prediction(run.reliability, run.unreliability)
    elif run and run.run_time:
        models[DISCRETE] = _repeated(run, 1 if model.on_end == "stop" else time / run.run_time)
    if _is_timed(model) and math.isfinite(time):
        flat = flattened(model)
        notices += flat.notices
        models[WITH_INTERFACES] = models[CONTINUOUS] = _in_service(flat.model, time, one_run)
        if model.interfaces:
            sound = model.with_arrays(model.laws, dict.fromkeys(model.interfaces, PerVisit.failing(0)))
            models[CONTINUOUS] = _in_service(flattened(sound).model, time, one_run)
    return models


def _is_timed(model: Architecture) -> bool:
    """Whether every visit has a time, and some take any."""
    called = model.time[call_graph(model).called]
    return not untimed(model).any() and bool((model.chain.time > 0).any() or (called > 0).any())


def _outage_share(model: Architecture, run: Discrete) -> float:
    """The share of the unreliability that would go if nothing were ever down."""
    if not (model.has_outages and run.unreliability):
        return 0.0
    return 1 - Solver(always_up(model)).outcome.unreliability / run.unreliability


def _class_of(s: float) -> str:
    return next((name for name, (above, _) in CLASSES.items() if s < above), "very-complex")


def _recommend(growth: Growth, complexity: str | None, share: float | None, has_end: bool) -> tuple[str, str]:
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
    if share is not None and share >= NEGLIGIBLE and chosen != WITH_INTERFACES:
        return (
            WITH_INTERFACES,
            f"{reason} But interfaces cause {share:.1%} of the failures, which is not negligible.",
        )
    if chosen == DISCRETE and not has_end:
        return CONTINUOUS, f"{reason} But the model has no END, and so no runs for discrete time to count."
    return chosen, reason


def _data_per_model_time(model: Architecture, failures: FailureData, notices: list[str]) -> float:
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
    return Prediction(math.exp(-hazard), -math.expm1(-hazard))


def _repeated(run: Discrete, runs: float) -> Prediction:
    if run.reliability == 0:
        return _from_hazard(math.inf if runs else 0.0)
    return _from_hazard(
        -runs * (math.log1p(-run.unreliability) if run.reliability > 0.5 else math.log(run.reliability))
    )


def _in_service(model: Architecture, time: float, one_run: bool) -> Prediction:
    if (
        one_run
    ):  # R(t) at the mean length of a run would stress its opening: follow one run to its end instead
        model, time = replace(model, on_end="stop", known_chain=model.chain), _RUN_IS_OVER * time
    reliability, unreliability = reliability_at(model, np.array([time]))
    return Prediction(float(reliability[0]), float(unreliability[0]))


def _shares(model: Architecture, run: Discrete | None, time: float) -> tuple[float | None, Floats]:
    """The share of the failures that interfaces cause, and each module's."""
    if run:
        modules, interfaces = (
            np.nan_to_num(part.columns["failure_share"]) for part in (run.modules, run.interfaces)
        )
    elif _is_timed(model):
        service = long_run_intensity(model, time)
        modules, interfaces = model.by_owner(service.modules), service.interfaces
    else:
        return None, np.zeros(len(model.owners))
    total = float(modules.sum() + interfaces.sum())
    return (float(interfaces.sum()) / total, modules / total) if total else (0.0, modules)


def _of_testing(growth: Growth, interval: Interval | None) -> Iterator[str]:
    verdict = growth.sufficiency.verdict
    if growth.s is None:
        yield "More system testing, until failures thin out: without that there is no complexity index."
    elif interval and _class_of(interval[0]) != _class_of(interval[1]):
        yield (
            f"More system testing: the 95% interval of s, {interval[0]:.2g} to {interval[1]:.2g}, spans "
            "several classes, so the choice of model may change."
        )
    elif verdict == "boundary":
        yield "The faults left, from 'archrel fit': s is on its bound 0, and cannot show whether testing is enough."
    elif verdict != "settled":
        yield "More system testing: s has not settled. 'archrel fit' shows its course."


def _of_model(model: Architecture, recommended: str, shares: Floats) -> Iterator[str]:
    if (missing := untimed(model)).any():
        yield f"The time of a visit to {named_modules(model, missing)}: without it only discrete time has a result."
    if recommended == GROWTH:
        return
    if all_handled(model) is not model:
        yield "Fault injection into the calls whose handling is unknown: 'archrel impact' ranks them."
    if (lawless := reached_modules(model) & ~model.laws.stated).any():
        yield f"Failure data for {named_modules(model, lawless)}, whose own work is taken never to fail."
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


def _of_agreement(models: Mapping[str, Prediction | None]) -> Iterator[str]:
    tested, built = models[GROWTH], models[WITH_INTERFACES] or models[DISCRETE]
    if tested is None or built is None:
        return
    low, high = sorted((tested.unreliability, built.unreliability))
    if high > _DISAGREEMENT * low:
        yield (
            f"Why system tests show {'more' if tested.unreliability == high else 'fewer'} failures than the "
            "architecture predicts: check the units of time, the modules' laws, and that tests follow real usage."
        )
