"""Observed runs, stored as distinct paths of integer module codes with a count for each path.

Runs that were counted in separate parts of the input can be merged, and the result is always the same.
"""

from __future__ import annotations

import itertools
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from archrel.arguments import argument
from archrel.arrays import Floats, Ints, sums
from archrel.errors import InputError, bad_argument, quote
from archrel.model.flow import ARROW, END, START
from archrel.traces.grouping import Hashes, mix, ranges, text_hash
from archrel.traces.trees import CallTrees

# The outcomes of a path. A hand-over is the transfer of control from one module to the next. When it fails,
# the last module of the path is the one that was not reached.
SUCCEEDED, FAILED_VISIT, FAILED_HANDOVER = 0, 1, 2
MAX_MODULES = 100_000  # the most distinct module names; more suggests that the names contain ids
NANOSECOND = 1e-9  # in seconds
# Up to this many runs, `hold_out` draws an exact share. Beyond it, each run is held out independently, which
# needs no memory for each run.
_MAX_DRAWN = 10**7

Name = TypeVar("Name", bound=Hashable)


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Observed runs, from `read_runs`. Equal runs are kept once, with their number, and `len` counts all.

    Attributes
    ----------
    modules : tuple of str
        The modules that the runs visit.
    failed : int
        The number of runs that failed.
    handled_errors, background_errors : mapping of str to int
        By module, the errors that a caller survived, and those that came after their caller had ended.
    notices : tuple of str
        What was assumed in reading.

    Examples
    --------
    >>> import archrel
    >>> runs = archrel.read_runs("models/shop-traces.jsonl.gz")
    >>> len(runs), runs.failed, dict(runs.handled_errors)
    (500, 28, {'cache': 48})
    """

    modules: tuple[str, ...]
    codes: Ints  # the visits of all paths, concatenated, as indices into `modules`
    lengths: Ints  # this and the next three have one entry for each path
    weights: Ints
    outcomes: Ints
    fingerprints: Hashes  # hashes of names, outcome and sampling weight, which do not depend on the codes
    # For each entry of `codes`: the visit's time in nanoseconds, summed over the runs of its path, and the
    # number of runs in that sum.
    time: Floats | None = None
    timed: Floats | None = None
    handled_errors: Mapping[str, int] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    background_errors: Mapping[str, int] = field(default_factory=dict)
    # The file and line that first name each module.
    origins: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    sampling: Floats | None = None  # for each path, how many runs each recorded one stands for
    call_trees: Callable[[], CallTrees | None] | None = None  # returns None unless the input had spans

    def __len__(self) -> int:
        return int(self.weights.sum())

    @property
    def failed(self) -> int:
        return int(self.weights[self.outcomes != SUCCEEDED].sum())

    @property
    def ends(self) -> Ints:
        """The index in `codes` of each path's last module."""
        return np.cumsum(self.lengths) - 1

    @property
    def effective(self) -> Floats:
        """Each path's share of the effective sample size. Without sampling, that is its number of runs."""
        return effective_counts(self.weights, self.sampling)

    def visit_weights(self, weights: Floats | Ints) -> Floats:
        """For each entry of `codes`, the weight of its path, or 0 if that visit was never reached."""
        each = np.repeat(weights.astype(np.float64), self.lengths)
        each[self.ends[self.outcomes == FAILED_HANDOVER]] = 0
        return each

    def visits_and_failures(self, weights: Floats | Ints) -> tuple[Floats, Floats]:
        """The visits and the failed visits of each module, when the paths have these weights."""
        size = len(self.modules)
        failures = sums(self.codes[self.ends], weights * (self.outcomes == FAILED_VISIT), size)
        return sums(self.codes, self.visit_weights(weights), size), failures

    def __repr__(self) -> str:
        return f"<Runs: {len(self):,} runs, {self.failed:,} failed, {len(self.modules):,} modules>"


RunsLike = Runs | Iterable[Iterable[object]]


def effective_counts(counts: Ints, sampling: Floats | None) -> Floats:
    """Counts in proportion to their sampling weights w, summing to Kish's (sum w)^2 / sum w^2."""
    if sampling is None or np.ptp(sampling) == 0:
        return counts.astype(float)
    mass: Floats = counts * sampling
    return mass * float(mass.sum() / (mass @ sampling))


def as_count(count: float) -> Any:
    """Round a count for a model file: an int if it is whole, and otherwise nine significant digits."""
    short = float(f"{count:.9g}") if count % 1 else float(count)
    return int(short) if short.is_integer() else short


def count_paths(
    modules: Sequence[str],
    codes: Ints,
    lengths: Ints,
    outcomes: Ints | None = None,
    time: Floats | None = None,
    *,
    counts: Ints | None = None,
    sampling: Floats | None = None,
) -> Runs:
    """Build `Runs` from paths, of which equal ones are merged.

    `codes` holds the paths concatenated, and none may be empty. Each path occurred once, or `counts` (1 or
    more) times. `time` is each visit's time in nanoseconds, or NaN where it is not known. `sampling` is each
    path's sampling weight.
    """
    outcomes = np.zeros(len(lengths), dtype=np.int8) if outcomes is None else outcomes
    steps = np.array([text_hash(name) for name in modules], dtype=np.uint64)[codes]
    steps += ranges(np.zeros_like(lengths), lengths).astype(np.uint64)
    fingerprints = np.add.reduceat(mix(steps), np.cumsum(lengths) - lengths) + outcomes.astype(np.uint64)
    if sampling is not None:  # equal paths of unequal weight stay apart
        fingerprints += mix((sampling - 1).view(np.uint64))
    weights = np.ones(len(lengths), dtype=np.int64) if counts is None else counts
    unmerged = Runs(tuple(modules), codes, lengths, weights, outcomes, fingerprints, sampling=sampling)
    if time is not None and (known := ~np.isnan(time)).any():
        timed = known.astype(float) if counts is None else known * np.repeat(counts, lengths).astype(float)
        unmerged = replace(unmerged, time=np.where(known, time, 0.0) * timed, timed=timed)
    return merge([unmerged])


def merge(parts: Sequence[Runs]) -> Runs:
    """Add up the parts. The result does not depend on their order, nor on how the runs were divided."""
    modules = sorted({name for part in parts for name in _used(part)})
    check_module_count(len(modules))
    number = {name: code for code, name in enumerate(modules)}
    fingerprints, first, path = np.unique(
        np.concatenate([part.fingerprints for part in parts]), return_index=True, return_inverse=True
    )
    lengths = np.concatenate([part.lengths for part in parts])[first]
    outcomes = np.concatenate([part.outcomes for part in parts])[first]
    weights = np.bincount(path, np.concatenate([part.weights for part in parts])).astype(np.int64)
    starts, size = np.cumsum(lengths) - lengths, int(lengths.sum())
    codes = np.empty(size, dtype=np.int32)
    any_time = any(part.time is not None for part in parts)
    time, timed = (np.zeros(size), np.zeros(size)) if any_time else (None, None)
    handled, background, sampling = Counter[str](), Counter[str](), None
    if any(part.sampling is not None for part in parts):
        stated = [np.ones(len(part.lengths)) if part.sampling is None else part.sampling for part in parts]
        sampling = np.concatenate(stated)[first]
    cuts = np.cumsum([len(part.lengths) for part in parts])[:-1]
    for part, paths in zip(parts, np.split(path, cuts), strict=True):
        indices = ranges(starts[paths], part.lengths)
        codes[indices] = np.array([number.get(name, -1) for name in part.modules], dtype=np.int32)[part.codes]
        if time is not None and timed is not None and part.time is not None and part.timed is not None:
            np.add.at(time, indices, part.time)
            np.add.at(timed, indices, part.timed)
        handled.update(part.handled_errors)
        background.update(part.background_errors)
    merged = Runs(
        tuple(modules), codes, lengths, weights, outcomes, fingerprints, time, timed, sampling=sampling
    )
    return replace(merged, handled_errors=dict(handled), background_errors=dict(background))


def _used(runs: Runs) -> Iterable[str]:
    return itertools.compress(runs.modules, np.bincount(runs.codes, minlength=len(runs.modules)).tolist())


def check_module_count(count: int) -> None:
    if count > MAX_MODULES:
        raise InputError(
            f"the runs name more than {MAX_MODULES:,} modules. "
            f"If the names hold ids, merge them with {argument('rename')}."
        )


def split(runs: Runs, share: float, seed: int) -> tuple[Runs, Runs]:
    """Split the runs at random into those kept and a `share` that is held out. Neither has times."""
    held = hold_out(runs.weights, share, seed)
    return reweighted(runs, runs.weights - held), reweighted(runs, held)


def hold_out(counts: Ints, share: float, seed: int) -> Ints:
    """Draw a random `share` of all the runs, and return how many were drawn from each entry of `counts`."""
    total = int(counts.sum())
    if not 0 < round(share * total) < total:
        raise bad_argument(
            "holdout", f"{share:g} of {total:,} runs leaves one side empty. Give more runs or another share."
        )
    rng = np.random.default_rng(seed)
    if total > _MAX_DRAWN:
        return rng.binomial(counts, share)
    drawn = rng.choice(total, round(share * total), replace=False)
    return np.bincount(np.searchsorted(np.cumsum(counts), drawn, side="right"), minlength=len(counts))


def reweighted(runs: Runs, weights: Ints) -> Runs:
    """The same paths with `weights` as their numbers of runs. Times and paths of weight 0 are dropped."""
    kept = weights > 0
    codes = runs.codes[np.repeat(kept, runs.lengths)]
    paths = runs.lengths[kept], weights[kept], runs.outcomes[kept], runs.fingerprints[kept]
    return merge(
        [Runs(runs.modules, codes, *paths, sampling=None if runs.sampling is None else runs.sampling[kept])]
    )


def module_name(name: str) -> str:
    """The name in a form that a model file allows: START, END and `->` are reserved there."""
    return f"{name} (module)" if name in (START, END) else name.replace(ARROW, "\N{RIGHTWARDS ARROW}")


def renamed_notice(names: Sequence[str]) -> str:
    shown = ", ".join(f"{quote(name)} is {quote(module_name(name))}" for name in names[:3])
    return f"Names that a model cannot hold were changed ({len(names):,}): {shown}."


def encode(paths: Sequence[Sequence[str]]) -> tuple[list[str], Ints, Ints]:
    """The distinct names in the paths, the concatenated paths as indices of names, and their lengths."""
    flat = list(itertools.chain.from_iterable(paths))
    names, codes = encode_names(flat)
    return names, codes, np.fromiter(map(len, paths), np.int64, len(paths))


def encode_names(flat: Iterable[Name]) -> tuple[list[Name], Ints]:
    """The distinct names in order of first use, and each name's index among them."""
    number: dict[Name, int] = defaultdict(itertools.count().__next__)
    codes = np.fromiter(map(number.__getitem__, flat), np.int32)
    return list(number), codes


def as_runs(runs: RunsLike) -> Runs:
    """Return `Runs` unchanged, or build them from lists of names, each of which is a successful run."""
    if isinstance(runs, Runs):
        return runs
    if isinstance(runs, str | bytes | os.PathLike) or not isinstance(runs, Iterable):
        raise InputError(
            f"{quote(runs)} is not a list of runs. For a file or a folder, call read_runs first."
        )
    paths = [
        run if type(run) is list and run else _as_path(run, number) for number, run in enumerate(runs, 1)
    ]
    if not paths:
        raise InputError("there are no runs. Give at least one.")
    if set(map(type, itertools.chain.from_iterable(paths))) != {str}:
        paths = [list(map(str, path)) for path in paths]
    written, codes, lengths = encode(paths)
    names = [name.strip() for name in written]
    if "" in names:
        raise InputError("a run holds an empty name. Name the module, or leave the visit out.")
    changed = sorted(name for name in names if module_name(name) != name)
    counted = count_paths([module_name(name) for name in names], codes, lengths)
    return replace(counted, notices=(renamed_notice(changed),) if changed else ())


def _as_path(run: object, number: int) -> list[Any]:
    if isinstance(run, str | bytes) or not isinstance(run, Iterable):
        raise InputError(f"run {number} is {quote(run)}. Give each run as a list of names, as in ['a', 'b'].")
    if not (path := list(run)):
        raise InputError(f"run {number} is empty. Give it a visit, or leave it out.")
    return path
