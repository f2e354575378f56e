"""The arguments of `fit_growth`, checked and put in the data's unit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from archrel.arguments import argument
from archrel.arrays import Floats
from archrel.errors import bad_argument, listing, quote, reading_argument, suggest
from archrel.expressions import RATE
from archrel.files.tables import header_key
from archrel.growth.cox import BASELINES, effort_matrix
from archrel.growth.data import LARGEST, FailureData, read_amount, read_effort
from archrel.growth.likelihood import MAX_SHAPE
from archrel.growth.release import Costs
from archrel.growth.sufficiency import GAINS
from archrel.model.families import ALIASED, ALIASES, FAMILIES
from archrel.model.shared_arguments import read_probability

CRITERIA = ("aic", "bic")
DEFAULT_S = 2  # the s of the model "generalized" if none is given


@dataclass(frozen=True, eq=False)
class Questions:
    """The settings of one call of `fit_growth`, with times and rates in the data's unit."""

    criterion: str = "aic"
    level: float = 0.95  # the confidence level, from the argument `interval`
    holdout: float = 0.2
    times: Floats = field(default_factory=lambda: np.zeros(0))  # to forecast for, counted from the data's end
    target: float | None = None
    tolerance: float = 0.05
    gains: Sequence[float] = GAINS
    s: int = DEFAULT_S
    costs: Costs | None = None
    effort: Mapping[str, Floats] = field(default_factory=dict)  # each covariate's plan, by coming interval

    @property
    def plan(self) -> Floats:
        """The planned effort, with a row for each coming interval and a column for each covariate."""
        return effort_matrix(self.effort, max(map(len, self.effort.values()), default=1))


def read_models(asked: Sequence[str], s: int | None, data: FailureData, notices: list[str]) -> list[str]:
    """The models to fit, in their usual order."""
    names: set[str] = set()
    for written in asked or ["auto"]:
        name = "-".join(str(written).lower().replace("_", " ").split())
        if name not in (*FAMILIES, *ALIASES, *BASELINES, "auto"):
            known = [*FAMILIES, *ALIASES, *BASELINES]
            raise bad_argument("models", f"{quote(written)} is not known. {suggest(name, known)}")
        if name in BASELINES and data.kind != "counts":
            raise bad_argument("models", f"{name} needs failures counted in intervals. Choose another model.")
        if name in ALIASES:
            notices.append(f"{name} is {ALIASED} in other parameters, and is listed under that name.")
        if name == "generalized" and s is None:
            notices.append(f"generalized is fitted with s = {DEFAULT_S}, as no other is given.")
        usual = BASELINES if data.covariates else FAMILIES
        names |= set(usual) if name == "auto" else {ALIASED if name in ALIASES else name}
    if s is not None and not (0 <= s < MAX_SHAPE and s % 1 == 0):
        raise bad_argument("s", f"{s:g} is out of range. Give a whole number from 0 to {MAX_SHAPE - 1:g}.")
    if s is not None and "generalized" not in names:
        raise bad_argument(
            "s", "only the model 'generalized' takes a given s. Ask for that model, or leave s out."
        )
    if data.covariates and (plain := [name for name in FAMILIES if name in names]):
        notices.append(f"The test effort is ignored by {listing(plain)}: only the Cox models use it.")
    return [name for name in (*FAMILIES, *BASELINES) if name in names]


def check_settings(criterion: str, tolerance: float, gains: Sequence[float]) -> None:
    if criterion.lower() not in CRITERIA:
        raise bad_argument("criterion", f"{quote(criterion)} is not known. {suggest(criterion, CRITERIA)}")
    if not 0 < tolerance < math.inf:
        raise bad_argument(
            "tolerance", f"{tolerance:g} is out of range. Give a change in s above 0, such as 0.05."
        )
    if (
        len(gains) != 4
        or not (min(gains[::2]) > 0 and all(0 <= gain < LARGEST for gain in gains))
        or max(gains[1::2]) > 4
    ):
        raise bad_argument(
            "gains", f"cannot use {quote(gains)}. Give A,P,B,Q with A, B above 0 and P, Q from 0 to 4."
        )


def read_share(value: float | str, name: str) -> float:
    """The argument `name` as a fraction between 0 and 1. It may be text such as "95%"."""
    share = value if isinstance(value, float) else read_probability(value, name)[0]
    if not 1e-3 <= share <= 1 - 1e-6:
        raise bad_argument(name, f"{quote(value)} is out of range. Give a share from 0.001 to 0.999999.")
    return share


def read_target(target: float | str | None, unit: str | None) -> float | None:
    rate = None if target is None else read_amount(target, unit, "target", RATE)
    if rate == 0:
        raise bad_argument("target", "no curve reaches an intensity of 0. Give one above it.")
    return rate


def read_costs(given: Sequence[float | str] | None, unit: str | None, notices: list[str]) -> Costs | None:
    if given is None:
        return None
    parts = given.split(",") if isinstance(given, str) else list(given) if isinstance(given, Iterable) else []
    try:
        in_test, in_field = map(float, parts[:-1])
    except (TypeError, ValueError):
        in_test = in_field = math.nan
    if not (0 <= in_test <= LARGEST and 0 <= in_field <= LARGEST):
        raise bad_argument(
            "costs",
            f"cannot use {quote(given)}. Give three costs, none negative: of a fault fixed in test, "
            "of a fault left for the field, and of a unit of test time.",
        )
    if in_field <= in_test:
        notices.append(
            "A fault costs no more in the field than in test, so testing never pays. Check the order."
        )
    return Costs(in_test, in_field, read_amount(parts[-1], unit, "costs", RATE))


def read_plan(
    given: Mapping[str, ArrayLike] | None, data: FailureData, notices: list[str]
) -> dict[str, Floats]:
    """The effort of every covariate in each coming interval. A shorter list goes on at its last value."""
    if given is not None and not isinstance(given, Mapping):
        raise bad_argument("effort", f"cannot use {quote(given)}. Give the amounts by the covariates' names.")
    if given and not data.covariates:
        raise bad_argument(
            "effort", f"the data has no covariates. Name their columns with {argument('covariates')}."
        )
    plan: dict[str, Floats] = {}
    for written, amounts in (given or {}).items():
        alike = [name for name in data.covariates if header_key(name) == header_key(str(written))]
        name = alike[0] if len(alike) == 1 else str(written)
        if name not in data.covariates:
            raise bad_argument(
                "effort", f"{quote(written)} is no covariate. {suggest(name, data.covariates)}"
            )
        with reading_argument("effort"):
            plan[name] = read_effort(np.array(amounts, dtype=object, ndmin=1), quote(name))
        if not len(plan[name]):
            raise bad_argument("effort", f"{quote(name)} has no amount. Give one for each coming interval.")
        seen = data.covariates[name]
        if plan[name].min() < seen.min() or plan[name].max() > seen.max():
            notices.append(
                f"The plan for {quote(name)} goes outside the effort seen, {seen.min():g} to {seen.max():g}, "
                "so the forecast is an extrapolation."
            )
    if unplanned := [name for name in data.covariates if name not in plan]:
        notices.append(
            f"The effort of {listing(unplanned)} is taken to go on at its mean so far. "
            f"Give a plan with {argument('effort')}."
        )
    count = max(map(len, plan.values()), default=1)
    columns = {name: plan.get(name, seen.mean(keepdims=True)) for name, seen in data.covariates.items()}
    return {name: np.pad(column, (0, count - len(column)), mode="edge") for name, column in columns.items()}
