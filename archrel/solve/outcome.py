"""What a solver says of one run: its reliability, and where its failures arise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats
from archrel.errors import AccuracyError

ACCURACY = 1e-9  # relative, of every figure that is called exact


@dataclass(frozen=True, eq=False)
class Reliabilities:
    """The reliability of one run under some what-ifs. The last axis of each array runs over the what-ifs."""

    reliability: Floats
    unreliability: Floats
    # Two rows, the least and the most unreliability, if outage states were sampled. None if all is exact.
    bounds: Floats | None


@dataclass(frozen=True, eq=False)
class EntryReliabilities(Reliabilities):
    """Also the figures from each entry point, with a row for each in the order of `entry_points`."""

    entry_reliability: Floats
    entry_unreliability: Floats


@dataclass(frozen=True, eq=False)
class Outcome:
    """One run in detail. `modules` and `interfaces` hold the chance that the run's failure arises in each."""

    reliability: float
    unreliability: float
    reliability_if_handled: float  # if every call whose handling is unknown is handled
    unreliability_if_handled: float
    modules: Floats
    interfaces: Floats
    calls: Floats  # the visits and calls to each module, in runs that a failure cuts short
    states: Floats  # the chance of failing in, beneath or right after a visit to each state of the chain
    # Returns the reliability and the unreliability by entry point, which may take further solves. The first
    # column is for the model as it is, and the last is for unknown handling taken as handled.
    entries: Callable[[], tuple[Floats, Floats]]
    bounds: tuple[float, float] | None = None  # on the unreliability, if outage states were sampled
    notices: tuple[str, ...] = ()


def complementary(success: Floats, failure: Floats) -> tuple[Floats, Floats]:
    """The pair, made to sum to 1. The smaller of the two has more correct digits, so it gives the larger."""
    rarely_fails = failure < success
    return np.where(rarely_fails, 1 - failure, success), np.where(rarely_fails, failure, 1 - success)


def check_sum(total: float) -> None:
    """Success and failure are computed apart, so their sum tests the solution."""
    if not abs(total - 1) <= ACCURACY:
        raise AccuracyError(f"success and failure add up to {total!r}, which is not 1.")


def estimate_notice(least: float, most: float) -> str:
    digits = next((n for n in range(3, 12) if f"{least:.{n - 1}g}" != f"{most:.{n - 1}g}"), 12)
    return (
        "There are too many outage states to solve them all, so the likely ones are solved and the rest are "
        f"sampled. The unreliability lies between {least:.{digits}g} and {most:.{digits}g} (99.9% confidence)."
    )
