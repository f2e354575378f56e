"""Families of growth curves: their names and parameters. The formulas are in `forms`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from archrel.model import forms


@dataclass(frozen=True)
class Parameter:
    """The values that one parameter of a curve may take, and its dimension."""

    least: float = 0.0  # the lower bound
    closed: bool = False  # whether `least` itself is allowed
    power: int = 0  # the power of time in its unit: -1 for a rate, 0 for a pure number
    whole: bool = False  # whether it must be a whole number


@dataclass(frozen=True)
class Family:
    """A named family of curves mean(t) = size * F(beta * t), where `form` gives F.

    The size is alpha * Gamma(s + 1) for the gamma form, 1 for the power law, and alpha for the others.
    """

    form: forms.Form
    parameters: Mapping[str, Parameter]
    shape: str | None = None  # the name of the parameter that is passed to the form as its shape
    fixed: Mapping[str, float] = field(default_factory=dict)  # parameters whose value the family sets

    def log_size_per_alpha(self, shape: Any) -> Any:
        return forms.log_gamma(shape + 1) if self.form is forms.GAMMA else 0.0


@dataclass(frozen=True)
class Alias:
    """The Goel-Okumoto curve, written with another author's parameters."""

    parameters: Mapping[str, Parameter]
    to_standard: Callable[..., tuple[float, float]]  # gives Goel-Okumoto's alpha and beta
    from_standard: Callable[[float, float], tuple[float, float]]  # the inverse conversion


_RATE = Parameter(power=-1)
_SCALES = {"alpha": Parameter(), "beta": _RATE}

FAMILIES = {
    "goel-okumoto": Family(forms.GAMMA, _SCALES, "s", {"s": 0.0}),
    "s-shaped": Family(forms.GAMMA, _SCALES, "s", {"s": 1.0}),
    "generalized": Family(forms.GAMMA, _SCALES | {"s": Parameter(closed=True, whole=True)}, "s"),
    "complexity-index": Family(forms.GAMMA, _SCALES | {"s": Parameter(closed=True)}, "s"),
    "gamma": Family(forms.GAMMA, _SCALES | {"s": Parameter(least=-1)}, "s"),
    "weibull": Family(forms.WEIBULL, _SCALES | {"shape": Parameter()}, "shape"),
    "inflection-s": Family(forms.INFLECTION, _SCALES | {"psi": Parameter(closed=True)}, "psi"),
    "log-logistic": Family(forms.LOG_LOGISTIC, _SCALES | {"shape": Parameter()}, "shape"),
    "musa-okumoto": Family(forms.LOGARITHMIC, _SCALES),
    "power-law": Family(forms.POWER, {"beta": _RATE, "shape": Parameter()}, "shape"),
}
ALIASED = "goel-okumoto"  # the family for which every alias stands
ALIASES = {
    "musa-basic": Alias(
        {"lambda0": _RATE, "nu0": Parameter()},
        lambda lambda0, nu0: (nu0, lambda0 / nu0),
        lambda alpha, beta: (alpha * beta, alpha),
    ),
    "schneidewind": Alias(
        {"alpha": _RATE, "beta": _RATE},
        lambda alpha, beta: (alpha / beta, beta),
        lambda alpha, beta: (alpha * beta, beta),
    ),
}
