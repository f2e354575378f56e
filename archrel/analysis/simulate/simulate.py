"""Reliability by Monte Carlo simulation, as a check on the solvers and where they can only approximate."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from archrel.analysis.simulate.paths import Paths, paths_of
from archrel.arguments import argument
from archrel.arrays import Floats, Ints
from archrel.errors import InputError
from archrel.model.architecture import Architecture, expect_model
from archrel.model.shared_arguments import (
    Time,
    read_integer,
    read_level,
    read_seed,
    read_times,
    with_failures,
)
from archrel.results import INTERNAL, Records, Result
from archrel.solve.review import review
from archrel.solve.service.flattening import OUTAGES_LEFT_OUT
from archrel.solve.simulation.effort import need_end
from archrel.solve.simulation.simulator import Simulator, Tally
from archrel.traces.runs import Runs

RUNS = 100_000  # the default number of runs
_MAX_RUNS = 10**12  # the largest `runs` that is accepted; the estimate of the cost sets a lower limit
_MAX_LEVEL = 0.999999999  # the highest confidence level that is accepted


@dataclass(frozen=True)
class Blame:
    """The runs whose failure arose in a module or an interface, as a count and as a share of all failures."""

    failures: int
    failure_share: float | None


@dataclass(frozen=True)
class ModuleBlame(Blame):
    calls: float  # the visits and calls in an average run, with retries and calls that never arrive


@dataclass(frozen=True, eq=False)
class SimulatedService:
    """The simulated R(t). Each array has an entry for each of `times`; in `interval` it is (low, high)."""

    times: Floats
    failures: Ints
    reliability: Floats
    unreliability: Floats
    interval: Floats
    failures_if_handled: Ints
    reliability_if_handled: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation(Result):
    """The result of `simulate`. The figures outside `continuous` are for one run, and None without END.

    Attributes
    ----------
    runs, seed, level, time_unit
        The settings. `level` is the confidence level of the intervals.
    failures : int
        The runs that failed.
    reliability, unreliability : float
        The shares of the runs that succeeded and that failed.
    interval : (float, float)
        The Clopper-Pearson interval on `reliability`.
    failures_if_handled, reliability_if_handled
        The same figures if every call whose handling is unknown is survived.
    modules, operations : mapping
        By name: `failures`, `failure_share`, and `calls` in an average run. An operation is part of its module.
    interfaces : mapping
        By name: `failures` and `failure_share`.
    continuous : SimulatedService or None
        The system in service: `times`, and for each `failures`, `reliability`, `unreliability`, `interval`,
        `failures_if_handled` and `reliability_if_handled`.
    kept : Runs
        The runs themselves, if `keep_runs` was set.
    notices : tuple of str
        What was assumed or left out.

    Examples
    --------
    >>> import archrel
    >>> result = archrel.simulate(archrel.load("models/cheung.yaml"), runs=1000)
    >>> result.reliability == (result.runs - result.failures) / result.runs
    True
    """

    view = "simulation"

    runs: int
    seed: int
    level: float
    time_unit: str | None
    failures: int | None = None
    reliability: float | None = None
    unreliability: float | None = None
    interval: tuple[float, float] | None = None
    failures_if_handled: int | None = None
    reliability_if_handled: float | None = None
    modules: Records[ModuleBlame] | None = None
    operations: Records[ModuleBlame] | None = None
    interfaces: Records[Blame] | None = None
    continuous: SimulatedService | None
    notices: tuple[str, ...]
    model: Architecture = field(metadata=INTERNAL, repr=False)
    paths: Paths | None = field(default=None, metadata=INTERNAL, repr=False)

    @property
    def kept(self) -> Runs:
        """The runs, failures included, as `learn` and `select_order` take them."""
        if self.paths is None:
            raise InputError(f"the runs were not kept. Call simulate with {argument('keep_runs', True)}.")
        return self.paths.counted()


def simulate(
    model: Architecture,
    *,
    runs: int | str | None = None,
    at: Time | Iterable[Time] | None = None,
    horizon: Time | None = None,
    fail: Mapping[str, float | str] | None = None,
    down: str | Iterable[str] | None = None,
    interval: float | str | None = None,
    keep_runs: bool = False,
    seed: int = 0,
    scheduler: str | None = None,
) -> Simulation:
    """Estimate the reliability by Monte Carlo simulation, which executes every visit and call.

    Parameters
    ----------
    model : Architecture
    runs : int, optional
        How many runs to simulate. For R(t), as many lives in service are simulated. The default is 100,000.
    at : time or iterable of times, optional
        Times for R(t), as numbers in the model's unit or as text such as "8 h".
    horizon : time, optional
        The end of a curve of R(t).
    fail : mapping of str to float, optional
        Modules or operations that fail with these probabilities at each visit, in place of their laws.
    down : str or iterable of str, optional
        Modules, operations or resources that are down.
    interval : float, optional
        The level of the interval for the sampling error. The default is 0.95.
    keep_runs : bool
        Keep the visits of each run, as the result's `kept`.
    seed : int
        The same seed gives the same result, also on a cluster.
    scheduler : str, optional
        The address of a Dask cluster that does the work.

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import archrel
    >>> result = archrel.simulate(archrel.load("models/cheung.yaml"), runs=20_000)
    >>> low, high = result.interval
    >>> low < 0.8299 < high
    True
    """
    expect_model(model)
    seed, times = read_seed(seed), read_times(model.read_time, at, horizon)
    count = RUNS if runs is None else read_integer(runs, "runs", 1, _MAX_RUNS)
    level = 0.95 if interval is None else read_level(interval, _MAX_LEVEL)
    return _estimate(with_failures(model, fail, down), count, times, level, keep_runs, seed, scheduler)


def binomial_interval(count: Ints | int, trials: int, level: float) -> Floats:
    """The Clopper-Pearson interval (low, high) for a probability, from `count` events in `trials`.

    It covers the true probability with at least the chance `level`.
    """
    from scipy.special import betainccinv, betaincinv

    tail, rest = (1 - level) / 2, trials - np.asarray(count)
    low = np.where(count > 0, betaincinv(np.maximum(count, 1), rest + 1, tail), 0.0)
    high = np.where(rest > 0, betainccinv(count + 1, np.maximum(rest, 1), tail), 1.0)
    return np.stack([low, high], axis=-1)


def _estimate(
    model: Architecture, runs: int, times: Floats, level: float, keep: bool, seed: int, scheduler: str | None
) -> Simulation:
    notices, simulator = review(model), Simulator(model, runs, seed, scheduler)
    if keep:
        need_end(model, "so it has no runs to write. Add a step to END.")
    if len(times):
        simulator.check(float(times.max()))
    else:
        ask = f"Ask for R(t) with {argument('at')} or {argument('horizon')}."
        need_end(model, f"so there is no reliability of one run. {ask}")
    if single := model.chain.has_end:
        try:
            simulator.check(None, keep=keep)
        except InputError:
            if keep or not len(times):
                raise
            single = False
            notices.append("Whole runs are too long to simulate, so only R(t) is given.")

    service, figures = None, dict[str, Any]()
    if len(times):
        failed, if_handled = simulator.in_service(times)
        if_handled, ends = np.minimum(if_handled, failed), binomial_interval(runs - failed, runs, level)
        service = SimulatedService(
            times, failed, (runs - failed) / runs, failed / runs, ends, if_handled, (runs - if_handled) / runs
        )
        if model.has_outages:
            notices.append(OUTAGES_LEFT_OUT)
    if single:
        tally = simulator.single_runs(keep=keep)
        figures = _figures(model, runs, level, tally)
        if not figures["failures"]:
            notices.append(
                f"No run failed, which only shows that the unreliability is below {1 - figures['interval'][0]:.2g}. "
                "Use more runs, or 'archrel analyze'."
            )
        if keep:
            figures["paths"] = paths_of(model, tally.kept)
        if keep and model.has_calls:
            notices.append(
                "The kept runs list the visits of the flow and not their calls. A failure is marked at its visit."
            )
    return Simulation(
        runs=runs,
        seed=seed,
        level=level,
        time_unit=model.time_unit,
        continuous=service,
        notices=tuple(notices),
        model=model,
        **figures,
    )


def _figures(model: Architecture, runs: int, level: float, tally: Tally) -> dict[str, Any]:
    """The fields of `Simulation` that are about one run."""
    blame, calls = tally.blame.astype(float), tally.calls.astype(float)
    failures, (modules, interfaces) = int(blame.sum()), np.split(blame, [len(model.modules)])
    # Handling never lowers the reliability. If sampling noise gives more failures with it, they are capped.
    if_handled = min(tally.failures_if_handled, failures)

    def columns(counts: Floats) -> dict[str, Any]:
        return {"failures": counts.astype(np.int64), "failure_share": counts / (failures or np.nan)}

    by_module = columns(model.by_owner(modules)) | {"calls": model.by_owner(calls) / runs}
    by_operation = columns(model.by_operation(modules)) | {"calls": model.by_operation(calls) / runs}
    return {
        "failures": failures,
        "reliability": (runs - failures) / runs,
        "unreliability": failures / runs,
        "interval": tuple(binomial_interval(runs - failures, runs, level).tolist()),
        "failures_if_handled": if_handled,
        "reliability_if_handled": (runs - if_handled) / runs,
        "modules": Records(model.owners, ModuleBlame, **by_module),
        "operations": Records(model.named(model.operations), ModuleBlame, **by_operation),
        "interfaces": Records([model.label(pair) for pair in model.interfaces], Blame, **columns(interfaces)),
    }
