"""Integrals of an intensity over many intervals at once, by adaptive Gauss-Lobatto quadrature in log time.

Powers of t are smooth in log time. Lobatto's rule samples the ends of a panel, so a jump close to an end is
not missed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from archrel.arrays import Bools, Floats, Ints
from archrel.model.formula_shape import SLIVER

Function = Callable[[Floats], Floats]

_TOLERANCE = 1e-11  # the relative error allowed in a panel
_MAX_PANELS = 200_000  # the limit on unconverged panels in one round of halving
# An interval starts with up to this many extra panels of equal width. With 24 nodes each, they are meant to
# catch a peak that `turns` does not reveal.
_EVEN_PANELS = 63
_BATCH = 10_000  # about this many first panels are refined together
_FINEST = 1e-11  # a panel that `turns` marks is halved until its relative width is below this
_LEGENDRE = np.polynomial.Legendre.basis(11)
_NODES = (np.concatenate([[-1], _LEGENDRE.deriv().roots().real, [1]]) + 1) / 2
_WEIGHTS = 1 / (11 * 12 * _LEGENDRE(2 * _NODES - 1) ** 2)


class NoConvergence(Exception):
    """Raised with a time near which the integral does not converge."""


def lobatto(intensity: Function, start: Floats, span: Floats) -> Floats:
    """Integrals from `start` to `start * exp(span)`, each by one panel."""
    t = start[..., None] * np.exp(span[..., None] * _NODES)
    return np.asarray((intensity(t) * t) @ _WEIGHTS * span)


def integrate(intensity: Function, turns: Callable[[Floats], Bools], start: Floats, width: Floats) -> Floats:
    """The integrals over [start, start + width], where `start` and `width` are above 0.

    `turns` is given a row of sample times for each panel, and marks the panels that may hide a jump or a
    narrow peak.
    """
    log_width = np.log1p(width / start)
    # The first panels have equal widths in plain time, so that a narrow peak is sampled wherever it is.
    counts = 1 + (_EVEN_PANELS * np.minimum(log_width, 1)).astype(int)
    batches = np.split(
        np.arange(len(start)), np.flatnonzero(np.diff(np.cumsum(counts + log_width) // _BATCH)) + 1
    )
    return np.concatenate([_refine(intensity, turns, start[b], width[b], counts[b]) for b in batches])


def _first_panels(ratio: Floats, counts: Ints) -> tuple[Ints, Floats, Floats]:
    """Return each first panel's interval, and its offset and span in log time.

    `ratio` is each interval's width over its start. An interval is cut into `counts` panels of equal width,
    and those that span more than a factor of e are cut again.
    """
    interval, position = _enumerate(counts)
    low, high = (np.log1p(ratio[interval] * (edge / counts[interval])) for edge in (position, position + 1))
    cuts = np.ceil(high - low).astype(int).clip(1)
    parent, position = _enumerate(cuts)
    spans = ((high - low) / cuts)[parent]
    return interval[parent], low[parent] + position * spans, spans


def _enumerate(counts: Ints) -> tuple[Ints, Ints]:
    """For groups with `counts` members, return each member's group and its position within the group."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def _refine(
    intensity: Function, turns: Callable[[Floats], Bools], start: Floats, width: Floats, counts: Ints
) -> Floats:
    """Halve each panel until its halves agree with it, and return the integral over each interval."""
    interval, offsets, spans = _first_panels(width / start, counts)
    starts, totals = start[interval] * np.exp(offsets), np.zeros(len(start))
    # An interval that ends at a jump must not sample the value beyond the jump.
    margin = np.minimum(SLIVER * (start + width), width / 4)
    first, last = start + np.minimum(margin, SLIVER * start), start + width - margin

    def inside(t: Floats) -> Floats:
        return np.asarray(np.clip(t, first[interval, None], last[interval, None]))

    def by_interval(values: Floats) -> Floats:
        return np.asarray(np.bincount(interval, values, len(start)))

    coarse = lobatto(lambda t: intensity(inside(t)), starts, spans)
    for _ in range(60):
        spans = np.tile(spans / 2, (2, 1))
        starts = np.stack([starts, starts * np.exp(spans[0])])
        t = inside(starts[..., None] * np.exp(spans[..., None] * _NODES))
        values = intensity(t) * t
        fine = values @ _WEIGHTS * spans
        sums = fine.sum(axis=0)
        estimates = totals + by_interval(sums)
        # T itself is rounded. Where the intensity is steep, that causes an error that no refinement removes.
        allowed = 4e-16 * np.abs(values[0, :, 0] - values[1, :, -1]) + 1e-305
        allowed += _TOLERANCE * np.maximum(sums, estimates[interval] / 1000)
        rough = (np.abs(sums - coarse) > allowed) | (turns(np.hstack([*t])) & (spans[0] > _FINEST))
        # If very many panels disagree slightly, the cause is rounding noise, which averages out.
        if rough.sum() > _MAX_PANELS / 10:
            noise = np.sqrt(by_interval((sums - coarse) ** 2 * rough))
            rough &= ~(noise < 10 * _TOLERANCE * estimates)[interval]
        totals += by_interval(np.where(rough, 0, sums))
        if not rough.any():
            return totals
        starts, spans, coarse = starts[:, rough].ravel(), spans[:, rough].ravel(), fine[:, rough].ravel()
        interval = np.tile(interval[rough], 2)
        if len(starts) > _MAX_PANELS:
            break
    raise NoConvergence(float(starts[0]))
