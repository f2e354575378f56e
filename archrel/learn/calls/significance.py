"""The significance tests that tell a real pattern in the calls from chance.

Counts may be fractions, because sampled traces are weighted.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

# The significance level. At 1%, a system with a few dozen calls seldom gains a feature that it does not have.
LEVEL = 0.01
CHI_SQUARED = 6.63  # the critical value at that level, with one degree of freedom


def upper_tail(successes: float, trials: float, chance: float) -> float:
    """P(X >= successes) for a binomial X."""
    from scipy.special import betainc

    return float(betainc(successes, max(trials - successes, 0) + 1, chance)) if successes > 0 else 1.0


def differ(failures: float, trials: float, other_failures: float, other_trials: float) -> bool:
    """Whether two proportions differ, by the likelihood-ratio test (G-test)."""
    pooled = _log_likelihood(failures + other_failures, trials + other_trials)
    apart = _log_likelihood(failures, trials) + _log_likelihood(other_failures, other_trials)
    return 2 * (apart - pooled) > CHI_SQUARED


def _log_likelihood(failures: float, trials: float) -> float:
    return sum(count * math.log(count / trials) for count in (failures, trials - failures) if count > 0)


def come_in_bursts(marks: Sequence[bool]) -> bool:
    """Whether the True values cluster more than chance explains, by the Wald-Wolfowitz runs test."""
    size, marked = len(marks), sum(marks)
    if min(marked, size - marked) < 2:
        return False
    mean = 1 + 2 * marked * (size - marked) / size
    runs = 1 + sum(one != other for one, other in itertools.pairwise(marks))
    # In a large sample any slow drift is significant, so there must also be a fifth fewer runs than expected.
    return runs < 0.8 * mean and (mean - runs) ** 2 > CHI_SQUARED * (mean - 1) * (mean - 2) / (size - 1)
