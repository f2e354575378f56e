"""Families of growth curves: the mean number of failures by time t, and its derivative, the intensity."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from archrel.arrays import Floats

Curve = Callable[..., Floats]  # (t, **parameters)


@dataclass(frozen=True)
class Parameter:
    least: float = 0.0
    closed: bool = False  # whether `least` itself is allowed
    power: int = 0  # of time: -1 for a rate
    whole: bool = False


@dataclass(frozen=True)
class Family:
    parameters: Mapping[str, Parameter]
    intensity: Curve
    mean: Curve
    remaining: Curve  # mean(infinity) - mean(t), found without that subtraction; may be infinite
    fixed: Mapping[str, float] = field(default_factory=dict)


def _gamma_intensity(t: Floats, alpha: float, beta: float, s: float) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return alpha * beta * np.exp((s * np.log(beta * t) if s else 0.0) - beta * t)


def _gamma_mean(t: Floats, alpha: float, beta: float, s: float) -> Floats:
    from scipy.special import gammainc

    return math.exp(math.log(alpha) + math.lgamma(s + 1)) * gammainc(s + 1, beta * t)


def _gamma_remaining(t: Floats, alpha: float, beta: float, s: float) -> Floats:
    from scipy.special import gammaincc

    return math.exp(math.log(alpha) + math.lgamma(s + 1)) * gammaincc(s + 1, beta * t)


def _gamma(s: Parameter | float) -> Family:
    parameters = {"alpha": Parameter(), "beta": Parameter(power=-1)}
    curves = _gamma_intensity, _gamma_mean, _gamma_remaining
    if isinstance(s, Parameter):
        return Family(parameters | {"s": s}, *curves)
    return Family(parameters, *curves, fixed={"s": s})


FAMILIES = {
    "complexity-index": _gamma(Parameter(closed=True)),
    "goel-okumoto": _gamma(0.0),
    "s-shaped": _gamma(1.0),
    "generalized": _gamma(Parameter(closed=True, whole=True)),
    "gamma": _gamma(Parameter(least=-1)),
}
