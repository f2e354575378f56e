"""The limit distribution of a continuous-time chain."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from archrel.arrays import Floats, Sparse
from archrel.markov.absorbing import Absorbing


def long_run(rates: Sparse, start: Floats) -> Floats:
    """The limit of p(t), where p(0) = `start`. The diagonal of `rates` is ignored."""
    rates = rates.copy()
    rates.eliminate_zeros()
    count, label = connected_components(rates, connection="strong")
    source = np.repeat(label, np.diff(rates.indptr))
    closed = ~np.isin(label, source[source != label[rates.indices]])
    arrived = start * closed
    if not closed.all():
        rows = rates[~closed]
        arrived += Absorbing(rows[:, ~closed], rows @ closed).visits(start[~closed]) @ rows * closed
    anchor = np.zeros(len(start), bool)
    anchor[np.unique(label, return_index=True)[1]] = True
    anchor &= closed
    rest = closed & ~anchor
    weight = anchor.astype(float)
    weight[rest] = Absorbing(rates[rest][:, rest], rates[rest] @ anchor).visits((weight @ rates)[rest])
    total = np.bincount(label, weight, count)
    return weight / np.where(total > 0, total, 1)[label] * np.bincount(label, arrived, count)[label]
