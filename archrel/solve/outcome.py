"""The results that solvers return for one run: its reliability, and where its failures arise.

An outage state says which modules are down for the whole run. If there are too many such states to solve,
some are sampled, and the results then carry confidence bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats
from archrel.errors import AccuracyError

ACCURACY = 1e-9  # the relative accuracy of every figure that is called exact


@dataclass(frozen=True, eq=False)
class Reliabilities:
    """The reliability of one run under some what-ifs, which are changes to the model's probabilities.

    The last axis of each array runs over the what-ifs.
    """

    reliability: Floats
    unreliability: Floats
    # The lower and the upper bound on the unreliability, as two rows. It is None if the figures are exact.
    bounds: Floats | None


@dataclass(frozen=True, eq=False)
class EntryReliabilities(Reliabilities):
    """Adds the figures for runs from each entry point, with rows in the order of `usage.entry_points`."""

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
    calls: Floats  # the expected visits and calls to each module, where a run stops at its failure
    states: Floats  # by state of the chain, the chance of failing in a visit, in its calls or right after it
    # Returns the reliability and the unreliability by entry point, which may take further solves. The first
    # column is for the model as it is, and the last is for unknown handling taken as handled.
    entries: Callable[[], tuple[Floats, Floats]]
    bounds: tuple[float, float] | None = None  # on the unreliability, if outage states were sampled
    notices: tuple[str, ...] = ()


def complementary(success: Floats, failure: Floats) -> tuple[Floats, Floats]:
    """Make the chances sum to 1, by replacing the larger with 1 minus the smaller, which is more accurate."""
    rarely_fails = failure < success
    return np.where(rarely_fails, 1 - failure, success), np.where(rarely_fails, failure, 1 - success)


def check_sum(total: float) -> None:
    """Raise unless success and failure sum to 1. They are computed separately, so this tests the solution."""
    if not abs(total - 1) <= ACCURACY:
        raise AccuracyError(f"success and failure add up to {total!r}, which is not 1.")


def estimate_notice(least: float, most: float) -> str:
    """The notice for a sampled result, with enough digits to tell the two bounds apart."""
    digits = next((n for n in range(3, 12) if f"{least:.{n - 1}g}" != f"{most:.{n - 1}g}"), 12)
    return (
        "There are too many outage states to solve them all, so the likely ones are solved and the rest are "
        f"sampled. The unreliability lies between {least:.{digits}g} and {most:.{digits}g} (99.9% confidence)."
    )
