"""The scaled forward-backward algorithm, on many sequences at once.

The forward probabilities are normalised at every step, and the logarithms of the factors add up to the
likelihood. The backward pass works on posteriors, gamma_t = alpha_t * A (gamma_t+1 / A' alpha_t), which
stay between 0 and 1 where scaled backward probabilities can overflow.

One step serves all sequences of a batch. A few very long sequences would leave nothing to vectorise, so
they are cut into segments. Each segment's transfer matrix then gives the exact probabilities at the cuts.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Floats, Ints, Sparse, sums
from archrel.traces.grouping import ranges

# The number of events in a segment. For a run of a million events, it balances the loop over the steps of a
# segment against the loop over the segments.
SEGMENT = 256
_STEP_COST = 10_000  # Python's overhead for one step, as the multiplications that NumPy does in that time
# The limits on a batch. The first is on states times segments, so that one step fits in the processor's
# cache. The second is on states times events, and keeps the forward probabilities within 32 MiB.
_STEP_CELLS, _BATCH_CELLS = 2**16, 2**22
_DENSE_STATES = 128  # up to this many states, a dense matrix product is quicker than a sparse one
# Transfer matrices are rescaled after this many steps. A step multiplies by two probabilities of 1e-30 or
# more, so four steps cannot underflow.
_SCALING_STEPS = 4
_TINY = 1e-280  # stands in for a divisor of 0, whose numerator is 0 too


@dataclass(frozen=True, eq=False)
class Hmm:
    """A hidden Markov model with a sparse list of transitions. State 0 is START, which emits nothing."""

    # These three hold each transition's source state, target state and probability.
    source: Ints
    target: Ints
    moves: Floats
    emissions: Floats  # by state and event
    endings: Floats  # by state and outcome: the probability that a sequence ends there with that outcome


@dataclass(frozen=True, eq=False)
class Expectation:
    """The expected counts of transitions, endings and emissions, in arrays shaped like those of `Hmm`."""

    log_likelihood: float
    moves: Floats
    endings: Floats
    emissions: Floats
    totals: Floats  # by state: the sum of the events' `values`, each weighted by the state's posterior


@dataclass(frozen=True, eq=False)
class _Batch:
    """Segments that are processed together, the longest first. An uncut sequence is one segment.

    The events are ordered by step: the first event of every segment, then the second, and so on.
    """

    segments: Ints
    positions: Ints  # for each event, its position among the events of all sequences
    columns: Ints  # for each event, the index of its segment in the batch
    steps: list[Ints]  # for each step, the events of the segments that have not yet ended


class Sequences:
    """Sequences of events, each with a weight and an outcome, in batches for a model of `states` states."""

    def __init__(self, events: Ints, lengths: Ints, weights: Floats, outcomes: Ints, states: int) -> None:
        self.weights, self.outcomes, self.states = weights, outcomes, states
        long = lengths > 2 * SEGMENT
        if states**2 * int(lengths[long].sum()) > _STEP_COST * int(lengths.max()):
            long[:] = False  # transfer matrices would cost more than the steps that they save
        parts = np.where(long, -(-lengths // SEGMENT), 1)
        self.sequence = np.repeat(np.arange(len(lengths)), parts)  # the sequence of each segment
        self.last = np.cumsum(parts) - 1  # the last segment of each sequence
        # The segments of each sequence that was cut.
        self.cut = [
            range(end + 1 - count, end + 1) for end, count in zip(self.last[long], parts[long], strict=True)
        ]
        before = ranges(np.zeros_like(parts), parts) * SEGMENT
        starts = (np.cumsum(lengths) - lengths)[self.sequence] + before
        is_cut = long[self.sequence]
        sizes = np.where(is_cut, np.minimum(lengths[self.sequence] - before, SEGMENT), lengths[self.sequence])
        self.cut_batches = list(_batches(events, starts, sizes, np.flatnonzero(is_cut), states))
        self.batches = self.cut_batches + list(
            _batches(events, starts, sizes, np.flatnonzero(~is_cut), states)
        )


def _batches(events: Ints, starts: Ints, sizes: Ints, chosen: Ints, states: int) -> Iterator[_Batch]:
    """Divide the chosen segments into batches. `starts` and `sizes` locate each segment in `events`."""
    chosen = chosen[np.argsort(-sizes[chosen], kind="stable")]
    while len(chosen):
        width = min(max(_STEP_CELLS // states, 256), max(_BATCH_CELLS // (states * int(sizes[chosen[0]])), 1))
        segments, chosen = chosen[:width], chosen[width:]
        active = np.searchsorted(-sizes[segments], -np.arange(sizes[segments[0]]))
        columns = ranges(np.zeros_like(active), active)
        positions = starts[segments][columns] + np.repeat(np.arange(len(active)), active)
        yield _Batch(
            segments, positions, columns, np.split(events[positions].astype(np.intp), np.cumsum(active)[:-1])
        )


def expect(
    model: Hmm, data: Sequences, *, emissions: bool = False, values: Floats | None = None
) -> Expectation:
    """Compute the expected counts under the model, which is the E step of EM.

    Emissions are counted only on request. `values` has a row of quantities, such as a duration, for each
    event of the data, and these are shared out among the states in `totals`.
    """
    passes = _Passes(model, data)
    moves, endings, emitted = (
        np.zeros(len(model.moves)),
        np.zeros_like(model.endings),
        np.zeros_like(model.emissions),
    )
    totals, likelihood = np.zeros((data.states, 0 if values is None else values.shape[1])), 0.0
    for batch in data.batches:
        sequence = data.sequence[batch.segments]
        weights, outcomes = data.weights[sequence], data.outcomes[sequence]
        entry, exits = passes.boundaries(batch)
        alphas, posterior, logs = passes.forward(batch, entry)
        posterior *= exits
        chance, is_last = posterior.sum(axis=0), data.last[sequence] == batch.segments
        likelihood += float(weights @ (logs + np.where(is_last, _log(chance), 0)))
        posterior *= weights / np.maximum(chance, _TINY)
        endings += (posterior * is_last) @ np.eye(endings.shape[1])[outcomes]
        gammas = passes.backward([entry, *alphas], posterior, moves)
        if emissions or values is not None:
            gamma, events = np.concatenate(gammas, axis=1), np.concatenate(batch.steps)
            emitted += [np.bincount(events, row, emitted.shape[1]) for row in gamma]
            if values is not None:
                totals += gamma @ (values[batch.positions] / weights[batch.columns, None])
    return Expectation(likelihood, moves * model.moves, endings, emitted, totals)


def log_likelihoods(model: Hmm, data: Sequences) -> Floats:
    """Return each sequence's log-likelihood, which is minus infinity if the model cannot produce it."""
    passes, likelihoods = _Passes(model, data), np.zeros(len(data.weights))
    for batch in data.batches:
        sequence, (entry, exits) = data.sequence[batch.segments], passes.boundaries(batch)
        _, final, logs = passes.forward(batch, entry)
        ending = np.where(data.last[sequence] == batch.segments, _log((final * exits).sum(axis=0)), 0)
        np.add.at(likelihoods, sequence, logs + ending)
    return likelihoods


def _log(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(values)


class _Passes:
    """The forward and backward passes of one model. Arrays are indexed by state, and then by segment."""

    def __init__(self, model: Hmm, data: Sequences) -> None:
        self.model, self.data, size = model, data, data.states
        matrix = csr_array((model.moves, (model.source, model.target)), shape=(size, size))
        self.is_dense = size <= _DENSE_STATES
        self.matrix: Floats | Sparse = matrix.toarray() if self.is_dense else matrix
        self.transposed: Floats | Sparse = matrix.T.toarray() if self.is_dense else matrix.T.tocsr()
        self.at_cuts = self._at_cuts()

    def boundaries(self, batch: _Batch) -> tuple[Floats, Floats]:
        """Return the forward probabilities before each segment, and the backward ones at its end.

        The backward probabilities are right only up to a factor for each segment.
        """
        if batch.segments[0] in self.at_cuts:
            entry, exits = np.array([self.at_cuts[s] for s in batch.segments.tolist()]).transpose(1, 2, 0)
            return entry.copy(), exits
        entry = np.zeros((self.data.states, len(batch.segments)))
        entry[0] = 1
        return entry, self.model.endings[:, self.data.outcomes[self.data.sequence[batch.segments]]]

    def forward(self, batch: _Batch, entry: Floats) -> tuple[list[Floats], Floats, Floats]:
        """Run the forward pass.

        Return the scaled forward probabilities after each step, those at the end of each segment, and each
        segment's log-likelihood.
        """
        alphas, alpha, final, factors = [], entry, np.empty_like(entry), []
        for events in batch.steps:
            active = len(events)
            if active < alpha.shape[1]:
                final[:, active : alpha.shape[1]] = alpha[:, active:]
            alpha = self.transposed @ alpha[:, :active]
            alpha *= self.model.emissions.take(events, axis=1)
            factors.append(alpha.sum(axis=0))
            alpha *= 1 / np.maximum(factors[-1], _TINY)
            alphas.append(alpha)
        final[:, : alpha.shape[1]] = alpha
        return alphas, final, sums(batch.columns, _log(np.concatenate(factors)), entry.shape[1])

    def backward(self, alphas: list[Floats], final: Floats, moves: Floats) -> list[Floats]:
        """Run the backward pass from the weighted posteriors `final`, and return those of every step.

        Each transition's expected count, divided by its probability, is added to `moves`.
        """
        source, target = self.model.source, self.model.target
        pairs = np.zeros((len(final),) * 2 if self.is_dense else 0)
        gammas, gamma = [], final[:, :0]
        for step in range(len(alphas) - 1, 0, -1):
            active = alphas[step].shape[1]
            if active > gamma.shape[1]:
                gamma = np.concatenate([gamma, final[:, gamma.shape[1] : active]], axis=1)
            gammas.append(gamma)
            before = alphas[step - 1][:, :active]
            ratio = self.transposed @ before
            np.divide(gamma, np.maximum(ratio, _TINY, out=ratio), out=ratio)
            if self.is_dense:
                pairs += before @ ratio.T
            else:
                moves += np.einsum("ij,ij->i", before[source], ratio[target])
            gamma = self.matrix @ ratio
            gamma *= before
        if self.is_dense:
            moves += pairs[source, target]
        return gammas[::-1]

    def _transfer_matrices(self, batch: _Batch) -> tuple[Floats, Floats]:
        """Return the forward probabilities at each segment's end, for each state that it may be entered in.

        They are scaled, and the second array holds the logarithms of the factors that were taken out.
        """
        size, width = self.data.states, len(batch.segments)
        product = np.eye(size)[:, :, None].repeat(width, axis=2)  # by state, entry state and segment
        final, logs = np.empty_like(product), np.zeros((size, width))
        for step, events in enumerate(batch.steps):
            active = len(events)
            final[:, :, active : product.shape[2]] = product[:, :, active:]
            product = (self.transposed @ product[:, :, :active].reshape(size, -1)).reshape(size, size, active)
            product *= self.model.emissions.take(events, axis=1)[:, None]
            if step % _SCALING_STEPS == 0:
                factors = product.sum(axis=0)
                product *= 1 / np.maximum(factors, _TINY)
                logs[:, :active] += _log(factors)
        final[:, :, : product.shape[2]] = product
        return final.T, logs.T

    def _at_cuts(self) -> dict[int, tuple[Floats, Floats]]:
        """Return what `boundaries` gives, by segment, for the sequences that were cut."""
        size, transfer = self.data.states, dict[int, tuple[Floats, Floats]]()
        for batch in self.data.cut_batches:
            rows, logs = self._transfer_matrices(batch)
            transfer |= dict(zip(batch.segments.tolist(), zip(rows, logs, strict=True), strict=True))
        by_segment = {}
        for segments in self.data.cut:
            entries = [np.eye(1, size)[0]]
            for segment in segments[:-1]:
                rows, logs = transfer[segment]
                alpha = _scaled(entries[-1], logs) @ rows
                entries.append(alpha / max(alpha.sum(), _TINY))
            beta = self.model.endings[:, self.data.outcomes[self.data.sequence[segments[0]]]]
            for segment, entry in zip(reversed(segments), reversed(entries), strict=True):
                by_segment[segment] = entry, beta
                rows, logs = transfer[segment]
                beta = _scaled((rows @ beta) * (entry > 0), logs)
        return by_segment


def _scaled(values: Floats, logs: Floats) -> Floats:
    """Return `values * exp(logs)` divided by its largest entry, without overflow or underflow."""
    exponents = _log(values) + logs
    top = float(exponents.max())
    return np.exp(exponents - top) if top > -math.inf else np.zeros(len(values))
