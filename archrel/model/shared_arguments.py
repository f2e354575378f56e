"""Read the arguments that several analyses share: times, forced failures, probabilities, levels and seeds."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from decimal import Decimal, InvalidOperation

import numpy as np

from archrel.arguments import argument
from archrel.arrays import Floats
from archrel.errors import InputError, bad_argument, quote, reading_argument, suggest
from archrel.expressions import Scope, complement
from archrel.model.architecture import Architecture
from archrel.model.laws import PerVisit

CURVE_POINTS = 101  # the number of evenly spaced times from 0 to a horizon
MAX_SEED = 2**128  # the largest seed of the random numbers

Time = float | str  # a number in the model's unit, or text such as "8 h"


def read_times(
    read: Callable[[Time, str], float], at: Time | Iterable[Time] | None, horizon: Time | None
) -> Floats:
    """Return the times in `at`, each converted by `read`, in the order given.

    With a horizon, they are merged with an even grid from 0 to the horizon, and sorted.
    """
    asked = [] if at is None else at if isinstance(at, Iterable) and not isinstance(at, str) else [at]
    times = np.array([read(time, "at") for time in asked], dtype=float)
    if horizon is None:
        return times
    if (end := read(horizon, "horizon")) == 0:
        raise bad_argument("horizon", "a curve needs a time above 0. Give one.")
    return np.union1d(times, np.linspace(0, end, CURVE_POINTS))


def read_probability(value: float | str, name: str, *, key: object = None) -> tuple[float, float]:
    """Return a probability, such as 0.999 or "99.9%", and its complement, each to full relative accuracy.

    An error names the argument `name`, and its entry `key` if there is one.
    """
    with reading_argument(name, key=key):
        exact: Decimal = Scope().exact(str(value))
        if not 0 <= exact <= 1:
            raise InputError(f"{quote(value)} is not a probability. Give a value from 0 to 1, or 99.9%.")
    return float(exact), float(complement(exact))


def read_names(names: str | Iterable[str] | None) -> list[str]:
    """Return a list of names from one name, from several, or from None."""
    if isinstance(names, Iterable) and not isinstance(names, str):
        return list(map(str, names))
    return [] if names is None else [str(names)]


def with_failures(
    model: Architecture, fail: Mapping[str, float | str] | None, down: str | Iterable[str] | None = None
) -> Architecture:
    """Return the model with forced failures and outages, for a what-if analysis.

    `fail` gives modules or operations a probability of failing at each visit or call, retries included. The
    modules, operations and resources in `down` are always down.
    """
    if not isinstance(fail, Mapping | None):
        raise bad_argument(
            "fail", f"give a probability for each name, as in {argument('fail', 0.1, key='db')}."
        )
    names = read_names(down)
    laws = {
        str(name): PerVisit(*read_probability(value, "fail", key=name))
        for name, value in (fail or {}).items()
    }
    with reading_argument("fail"):
        for name in laws:
            if name in model.resources:
                raise InputError(f"{quote(name)} is a resource, which is up or down. Use {argument('down')}.")
            model.number(name)
    for name in names:
        if name not in model.resources:
            try:
                members = model.named(model.hierarchy.members(model.number(name)))
            except InputError:
                remedy = suggest(name, itertools.chain(model.resources, model.modules))
                raise bad_argument(
                    "down", f"there is no module or resource {quote(name)}. {remedy}"
                ) from None
            laws = {other: law for other, law in laws.items() if other not in members} | {
                name: PerVisit(1.0, 0.0)
            }
    if resources := [name for name in names if name in model.resources]:
        model = model.without(resources)
    if not laws:
        return model
    changed = model.with_laws(laws, on_retry=True)
    return replace(
        changed,
        notices=(*model.notices, *_handled_notices(model, laws)),
        read_from=changed.source,
        known_chain=changed.chain,
    )


def _handled_notices(model: Architecture, names: Iterable[str]) -> list[str]:
    """Warn of each module whose errors were survived in the traces, since a forced failure is fatal."""
    handled_errors = {name: model.module(model.number(name)).handled_errors for name in names}
    return [
        f"In the traces, runs survived {count:,.0f} errors of {quote(name)}, but this what-if takes every one as "
        "fatal. Learn the model with 'archrel learn --calls' to allow for retries and fallbacks."
        for name, count in handled_errors.items()
        if count
    ]


def read_level(level: float | str, most: float) -> float:
    """Return the confidence level of a two-sided interval, given as 0.9 or "90%". `most` is its limit."""
    value, _ = read_probability(level, "interval")
    if not 0.5 <= value <= most:
        raise bad_argument(
            "interval", f"{quote(level)} is out of range. Give a level from 0.5 to {most}, such as 0.9."
        )
    return value


def read_integer(value: float | str, name: str, least: int, most: int) -> int:
    """Return the argument `name` as an integer from `least` to `most`. It may be written as 1e6."""
    try:
        exact = Decimal(str(value))
        if least <= exact <= most and exact == int(exact):
            return int(exact)
    except InvalidOperation:
        pass
    raise bad_argument(name, f"{quote(value)} will not do. Give a whole number from {least} to {most:.0e}.")


def read_seed(seed: int) -> int:
    return read_integer(seed, "seed", 0, MAX_SEED)
