"""The formulas of the growth curves, shared by failure laws and by the fitter.

A curve is mean(t) = size * F(x) with x = beta * t. Each function takes y = ln x and the shape parameter,
as arrays, and returns a logarithm, so that neither tail underflows. Callers silence NumPy's warnings,
since y = -inf (t = 0) and y = inf are proper arguments.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from archrel.arrays import Floats

LogCurve = Callable[[Floats, Any], Floats]  # takes y and the shape parameter, and returns a logarithm

_UNDERFLOW = 1e-280  # a smaller incomplete gamma function nears underflow, so a series gives its logarithm


@dataclass(frozen=True)
class Form:
    """The function F of one or more families of curves, and the functions that follow from it."""

    density: LogCurve  # ln dF/dx
    mean: LogCurve  # ln F, which keeps its relative accuracy where F is near 1
    remaining: LogCurve  # ln(F(inf) - F), which is inf where F has no limit
    peak: Callable[[float], float]  # for a shape, the x past which the density does not rise


def log_gamma(value: Any) -> Any:
    """ln Gamma of a number or an array. A number does not need SciPy, which is slow to import."""
    if isinstance(value, float | int):
        return math.lgamma(value)
    from scipy.special import gammaln

    return gammaln(value)


def log_rise(x: Floats) -> Floats:
    """ln(1 - exp(-x)), accurate for small and large x."""
    return np.where(x < 1, np.log(-np.expm1(-x)), np.log1p(-np.exp(-x)))


def _power(y: Floats, exponent: Any) -> Floats:
    """ln x^exponent, with 0^0 = 1. It stays finite at x = inf, so that subtracting x gives -inf, not NaN."""
    if isinstance(exponent, float | int) and exponent == 0:
        return np.zeros_like(y)
    return np.where(exponent == 0, 0.0, exponent * np.minimum(y, 1e300))


def _is_exponential(s: Any) -> bool:
    """Whether s is the single number 0, at which the gamma form is 1 - exp(-x)."""
    return isinstance(s, float | int) and s == 0


def _gamma_density(y: Floats, s: Any) -> Floats:
    density: Floats = _power(y, s) - np.exp(y) - log_gamma(s + 1)
    return density


def _gamma_mean(y: Floats, s: Any) -> Floats:
    if _is_exponential(s):
        return log_rise(np.exp(y))
    from scipy.special import gammainc, gammaincc, hyp1f1

    lower = gammainc(s + 1, np.exp(y))
    mean = np.array(np.log(lower))
    high, low = lower > 0.99, lower < _UNDERFLOW
    if high.any() or low.any():
        y, k = np.broadcast_arrays(y, s + 1)
        mean[high] = np.log1p(-gammaincc(k[high], np.exp(y[high])))
        y, k = y[low], k[low]
        mean[low] = k * y - np.exp(y) - log_gamma(k + 1) + np.log(hyp1f1(1, k + 1, np.exp(y)))
    return mean


def _gamma_remaining(y: Floats, s: Any) -> Floats:
    x = np.exp(y)
    if _is_exponential(s):
        return -x
    from scipy.special import gammaincc

    upper = gammaincc(s + 1, x)
    if (upper >= _UNDERFLOW).all():
        return np.asarray(
            np.log(upper),
        )
    # The asymptotic series is accurate, since it is used only where x is over 600 and several times s.
    series = np.ones_like(upper)
    for term in range(30, -1, -1):
        series = 1 + (s - term) / x * series
    tail: Floats = np.where(upper >= _UNDERFLOW, np.log(upper), _gamma_density(y, s) + np.log(series))
    return tail


def _weibull_mean(y: Floats, k: Any) -> Floats:
    return np.where(k * y < -40, k * y, log_rise(np.exp(k * y)))


def _log_logistic_density(y: Floats, k: Any) -> Floats:
    density: Floats = np.log(k) + _power(y, k - 1) - 2 * np.logaddexp(0, k * y)
    return density


def _log_odds(y: Floats, psi: Any) -> Floats:
    """ln(F / (1 - F)) of the inflection S curve."""
    odds: Floats = np.exp(y) + log_rise(np.exp(y)) - np.log1p(psi)
    return odds


def _inflection_density(y: Floats, psi: Any) -> Floats:
    density: Floats = np.log1p(psi) - np.exp(y) - 2 * np.log1p(psi * np.exp(-np.exp(y)))
    return density


def _endless(y: Floats, shape: Any) -> Floats:
    """`Form.remaining` for a curve that never levels off: infinity everywhere."""
    return np.full(np.broadcast(y, shape).shape, math.inf)


# F = P(s + 1, x), the regularized lower incomplete gamma function
GAMMA = Form(_gamma_density, _gamma_mean, _gamma_remaining, lambda s: max(s, 0.0))
# F = 1 - exp(-x^k)
WEIBULL = Form(
    lambda y, k: np.log(k) + _power(y, k - 1) - np.exp(k * y),
    _weibull_mean,
    lambda y, k: -np.exp(k * y),
    lambda k: ((k - 1) / k) ** (1 / k) if k > 1 else 0.0,
)
# F = x^k / (1 + x^k)
LOG_LOGISTIC = Form(
    _log_logistic_density,
    lambda y, k: -np.logaddexp(0, -k * y),
    lambda y, k: -np.logaddexp(0, k * y),
    lambda k: ((k - 1) / (k + 1)) ** (1 / k) if k > 1 else 0.0,
)
# F = (1 - exp(-x)) / (1 + psi exp(-x))
INFLECTION = Form(
    _inflection_density,
    lambda y, psi: -np.logaddexp(0, -_log_odds(y, psi)),
    lambda y, psi: -np.logaddexp(0, _log_odds(y, psi)),
    lambda psi: math.log(max(psi, 1.0)),
)
# F = ln(1 + x)
LOGARITHMIC = Form(
    lambda y, _: -np.logaddexp(0, y), lambda y, _: np.log(np.logaddexp(0, y)), _endless, lambda _: 0.0
)
# F = x^k
POWER = Form(
    lambda y, k: np.log(k) + _power(y, k - 1),
    lambda y, k: k * y,
    _endless,
    lambda k: math.inf if k > 1 else 0.0,
)
