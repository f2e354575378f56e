"""Families of growth curves: their names and parameters. The formulas are in `forms`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from archrel.model import forms


@dataclass(frozen=True)
class Parameter:
    least: float = 0.0
    closed: bool = False  # whether `least` itself is allowed
    power: int = 0  # of time: -1 for a rate
    whole: bool = False


@dataclass(frozen=True)
class Family:
    """mean(t) = size * F(beta * t), where the size is alpha, times Gamma(s + 1) for the gamma form."""

    form: forms.Form
    parameters: Mapping[str, Parameter]
    shape: str | None = None  # the parameter that the form takes
    fixed: Mapping[str, float] = field(default_factory=dict)

    def log_size_per_alpha(self, shape: Any) -> Any:
        return forms.log_gamma(shape + 1) if self.form is forms.GAMMA else 0.0


@dataclass(frozen=True)
class Alias:
    """Goel-Okumoto under another author's parameters."""

    parameters: Mapping[str, Parameter]
    to_standard: Callable[..., tuple[float, float]]  # to alpha and beta
    from_standard: Callable[[float, float], tuple[float, float]]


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
ALIASED = "goel-okumoto"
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
