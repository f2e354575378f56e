"""The mean intensity of each law that varies in time, over a window that starts now.

The argument `time` gives the window as a time in service. If it is None, the window is the mean time that the
module executes in a run that reaches it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from archrel.arrays import Floats
from archrel.model.architecture import Architecture
from archrel.model.laws import Intensity, Rate
from archrel.solve.averaging.sojourn import sojourns
from archrel.solve.review import reached_modules


def varying_modules(model: Architecture) -> list[int]:
    """The modules that a run can reach, and whose law varies in time."""
    if not model.laws.varying:
        return []
    reached = reached_modules(model)
    return [module for module in model.laws.varying if reached[module]]


def is_constant(model: Architecture) -> bool:
    """Whether every visit and call has a fixed chance of failing."""
    return not varying_modules(model)


def window_lengths(model: Architecture, modules: Sequence[int], time: float | None) -> Floats:
    """The length of the window for each of these modules.

    In a run, the modules that share a law age together, so their window is the sum of their times.
    """
    if time is not None or not modules:
        return np.full(len(modules), time, dtype=float)
    means = {module: sojourn.mean for sojourn in sojourns(model, modules) for module in sojourn.modules}
    return np.array([means[module] for module in modules])


def mean_rate(law: Intensity, length: float) -> float:
    return float(law.cumulative(0.0, length)) / length if length > 0 else 0.0


def mean_rates(model: Architecture, time: float | None, share: float = 1.0) -> Floats:
    """Each module's failure rate, with a varying one at its mean over the first `share` of the window."""
    rates, modules = model.laws.rate.copy(), varying_modules(model)
    for module, length in zip(modules, (share * window_lengths(model, modules, time)).tolist(), strict=True):
        rates[module] = mean_rate(model.laws.varying[module], length)
    return rates


def at_mean_rates(model: Architecture, time: float | None) -> Architecture:
    """The model with each varying law replaced by its mean. It is the same object if no law varies."""
    if not (modules := varying_modules(model)):
        return model
    rates = mean_rates(model, time)
    return model.with_arrays(model.laws.replace({module: Rate(rates.item(module)) for module in modules}))


def without_varying_laws(model: Architecture) -> Architecture:
    """The model in which the modules with a varying law never fail."""
    return model.with_arrays(model.laws.replace(dict.fromkeys(model.laws.varying, Rate(0.0))))
