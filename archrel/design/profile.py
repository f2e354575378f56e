"""The operational profile: how often each use case runs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from archrel.results import Result

ACTORS, USE_CASES = "actors", "use_cases"


@dataclass(frozen=True)
class Priorities:
    """The weights of a set of actors or use cases, which sum to 1.

    `consistency_ratio` is None if the weights were given directly, and not derived from pairwise judgments.
    """

    weights: Mapping[str, float]
    consistency_ratio: float | None


@dataclass(frozen=True)
class Profile(Result):
    """An operational profile, from `profile`.

    Attributes
    ----------
    use_cases
        The probability of each use case.
    comparisons
        The `weights` and `consistency_ratio` of each block of judgments. The keys are "actors" and each
        actor's name, or else the one key "use_cases".
    notices
        What was assumed, and which judgments disagree.

    Examples
    --------
    >>> import archrel
    >>> archrel.profile("models/bookshop.yaml").comparisons["customer"].consistency_ratio < 0.1
    True
    """

    view = "profile"

    use_cases: Mapping[str, float]
    comparisons: Mapping[str, Priorities]
    notices: tuple[str, ...]


def use_case_probabilities(comparisons: Mapping[str, Priorities]) -> dict[str, float]:
    """The probability of each use case x: P(x) = sum over the actors i of q_i P_ix.

    Here q_i is the weight of actor i, and P_ix is the weight of x among that actor's use cases.
    """
    shares = comparisons[ACTORS].weights if ACTORS in comparisons else {USE_CASES: 1.0}
    probabilities: dict[str, float] = {}
    for actor, share in shares.items():
        for name, weight in comparisons[actor].weights.items():
            probabilities[name] = probabilities.get(name, 0.0) + share * weight
    return probabilities
