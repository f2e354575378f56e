"""Reads and checks the arguments of `allocate`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Literal

import numpy as np

from archrel.analysis.allocate.targets import IntensityTarget, RunTarget
from archrel.arguments import argument
from archrel.arrays import Bools, Floats
from archrel.errors import Fault, InputError, bad_argument, quote, reading_argument, suggest
from archrel.expressions import RATE, Scope
from archrel.model.architecture import Architecture
from archrel.model.shared_arguments import read_probability

Method = Literal["equal", "usage", "cost"]
METHODS: dict[str, Method] = {"equal": "equal", "usage": "usage", "cost": "cost"}


def read_method(method: str | None, cost: object) -> Method:
    word = ("cost" if cost else "equal") if method is None else str(method).lower()
    if word not in METHODS:
        raise bad_argument("method", f"{quote(method)} is not known. {suggest(word, METHODS)}")
    if cost and word != "cost":
        raise bad_argument("cost", f"the method {quote(word)} takes no costs. Leave out one of the two.")
    return METHODS[word]


def read_costs(model: Architecture, cost: Mapping[str, float | str] | None) -> tuple[Floats, list[int]]:
    """Return each module's price for a tenfold cut in failures, and the modules that `cost` names.

    An operation has the price of its module, unless it is named itself.
    """
    prices, named = np.ones(len(model.modules)), {}
    for name, text in (cost or {}).items():
        with reading_argument("cost", key=name):
            price = named[model.number(str(name))] = Scope().value(str(text))
            if not 1e-100 <= price <= 1e100:
                raise InputError(f"{quote(text)} is out of range. Give a cost from 1e-100 to 1e100.")
    # Modules come before their operations, so that an operation's own price overwrites its module's.
    for module in sorted(named, key=lambda module: len(list(model.hierarchy.lineage(module)))):
        prices[model.hierarchy.members(module)] = named[module]
    return prices, list(named)


def read_fixed(model: Architecture, fixed: str | Iterable[str]) -> tuple[Bools, list[int]]:
    """Return whether each module or operation keeps its law, and the ones that `fixed` names."""
    with reading_argument("fixed"):
        named = [model.number(str(name)) for name in ([fixed] if isinstance(fixed, str) else fixed)]
    is_fixed = np.zeros(len(model.modules), dtype=bool)
    is_fixed[[member for module in named for member in model.hierarchy.members(module)]] = True
    return is_fixed, named


def read_target(
    model: Architecture, target: float | str | None, intensity: float | str | None
) -> Callable[[Architecture], RunTarget | IntensityTarget]:
    """Check the target. Return a function that builds it from the model with its varying laws averaged."""
    if (target is None) == (intensity is None):
        examples = f"{argument('target', 0.999)} or {argument('intensity', '1e-4/h')}"
        message = f"give exactly one of {argument('target')} and {argument('intensity')}, as in {examples}."
        raise InputError([Fault(message, argument="target")])
    if target is not None:
        reliability, unreliability = read_probability(target, "target")
        if not (reliability and unreliability):
            raise bad_argument(
                "target", f"{quote(target)} leaves nothing to share out. Give a value between 0 and 1."
            )
        if not model.chain.has_end:
            raise InputError(
                f"the model has no END, so there is no reliability of one run. Use {argument('intensity')}."
            )
        return partial(RunTarget, reliability=reliability, unreliability=unreliability)
    scope = Scope(model.time_unit)
    with reading_argument("intensity"):
        if (rate := scope.value(str(intensity), RATE)) <= 0:
            raise InputError(f"{quote(intensity)} leaves nothing to share out. Give a rate above 0.")
        if (scope.saw_unit and model.time_unit is None) or (scope.saw_bare and model.unit_assumed):
            remedy = "give a bare number" if scope.saw_unit else f"write it as in '{intensity}/h'"
            raise InputError(
                f"the model names no unit for bare times, so {quote(intensity)} cannot be related to its own. "
                f"Add a line such as 'time_unit: h' to the model, or {remedy}."
            )
    return partial(IntensityTarget, intensity=rate)
