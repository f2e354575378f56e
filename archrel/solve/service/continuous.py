"""The occupancy, failure intensity, reliability and MTTF of the system in service, in continuous time.

Two continuous-time Markov chains are solved. In one, a failure is an absorbing state, which gives the
reliability R(t) and the mean time to failure (MTTF). The other ignores failures. It gives the occupancy,
which is the chance that each module has control at time t, and the failure intensity lambda(t), which weights
each failure rate by the occupancy. The hierarchical approximation of R(t) is exp(-integral of lambda).
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Floats, Ints
from archrel.errors import InputError
from archrel.markov.hazards import Hazards
from archrel.markov.transient import follow
from archrel.markov.uniformization import NEGLIGIBLE
from archrel.markov.vanishing import RewardChain
from archrel.markov.varying import exposure, survival_loss
from archrel.model.architecture import Architecture
from archrel.model.chain import Chain
from archrel.model.curves import FormulaCurve
from archrel.model.laws import Intensity
from archrel.results import Curves
from archrel.solve.service.flattening import flattened
from archrel.solve.service.generator import in_service
from archrel.solve.service.mttf import Mttf, MttfStatus, mttf_of

_OCCUPANCY_ERROR = 1e-15  # the absolute error that is accepted in an occupancy of a large, stiff model
# From this many states on, the two chains are solved in parallel threads. Most of the time is then spent in
# the sparse kernels, which release the GIL.
_THREADED_STATES = 30_000


@dataclass(frozen=True, eq=False)
class Continuous:
    """The results for the system in service. Each array has one entry for each of `times`."""

    times: Floats
    reliability: Floats
    unreliability: Floats
    hierarchical_reliability: Floats
    intensity: Floats  # it is infinite at time 0 if the intensity of a law is
    occupancy: Curves  # by module
    mttf: float | None  # None unless `mttf_status` is "finite"
    mttf_status: MttfStatus = field(default="finite", kw_only=True)


def analyze_continuous(model: Architecture, chain: Chain, times: Floats) -> tuple[Continuous, list[str]]:
    """Return the results at `times` and the notices. The times are in the model's unit, in any order."""
    times = np.array(times, dtype=float)
    if not (np.isfinite(times) & (times >= 0)).all():
        raise InputError("a time is negative or not finite. Give times of 0 or more.")
    flat = flattened(model)
    plain = flat.model
    chain = chain if plain is model else plain.chain
    failure_free, failing = in_service(plain, chain, _first_positive(times))
    failing = _reachable_part(failing)
    hazards = _hazards(plain, chain, failing)
    with ThreadPoolExecutor(1) as pool:
        pending = None
        if chain.size >= _THREADED_STATES:
            pending = pool.submit(copy_context().run, _without_failures, plain, chain, failure_free, times)
        reliability, unreliability = _survival(failing, hazards, times)
        mttf = mttf_of(failing, hazards)
        occupancy, intensity, expected = (
            pending.result() if pending else _without_failures(plain, chain, failure_free, times)
        )
    notices = [*flat.notices, *mttf.notices]
    if model.on_end == "stop" and chain.has_end:
        notices.append("With 'on_end: stop' the system rests after one run: it then occupies no module.")
    curves = Curves(model.owners, _by_owner(model, flat.occupancy(occupancy.T)))
    figures = times, reliability, unreliability, np.exp(-expected), intensity, curves
    return Continuous(*figures, mttf.value, mttf_status=mttf.status), notices


def reliability_at(model: Architecture, times: Floats) -> tuple[Floats, Floats]:
    """Only R(t) and 1 - R(t), which is faster for callers that solve many variants of a model."""
    plain = flattened(model).model
    return _survival(*_failing_chain(plain, _first_positive(times)), times)


def mean_time_to_failure(model: Architecture) -> Mttf:
    """Only the MTTF, without any result over time."""
    flat = flattened(model)
    mttf = mttf_of(*_failing_chain(flat.model, math.inf))
    return replace(mttf, notices=(*flat.notices, *mttf.notices))


def _first_positive(times: Floats) -> float:
    return float(times[times > 0].min(initial=math.inf))


def _failing_chain(plain: Architecture, shortest: float) -> tuple[RewardChain, Hazards | None]:
    """The chain in which a failure is absorbing, and its time-varying laws if it has any."""
    failing = _reachable_part(in_service(plain, plain.chain, shortest)[1])
    return failing, _hazards(plain, plain.chain, failing)


def _by_owner(model: Architecture, occupancy: Floats) -> Floats:
    """Add the row of each operation to that of its module, which leaves one row for each module."""
    if len(model.owners) == len(model.modules):
        return occupancy
    totals = np.zeros((len(model.owners), occupancy.shape[1]))
    np.add.at(totals, model.owner, occupancy)
    return totals


def _modules(chain: Chain, timed: RewardChain) -> Ints:
    """The module that executes in each state; -1 at END and in a visit that takes no time."""
    return np.asarray(np.append(np.where(chain.time > 0, chain.module, -1), -1)[timed.states])


def _hazards(model: Architecture, chain: Chain, timed: RewardChain) -> Hazards | None:
    """The time-varying laws, with the states in which each applies, or None if there are none."""
    varying = model.laws.varying
    modules = _modules(chain, timed)
    used = np.intersect1d(modules, list(varying)).tolist() if varying else []
    if not used:
        return None
    group = np.full(len(model.modules) + 1, -1)
    laws: dict[Hashable, tuple[int, Intensity]] = {}
    for module in used:
        # Modules often share a formula, such as a daily load. They form one group, so it is evaluated once.
        law = varying[module]
        key = (law.curve, law.age) if isinstance(law.curve, FormulaCurve) else module
        group[module] = laws.setdefault(key, (len(laws), law))[0]
    return Hazards([law for _, law in laws.values()], group[modules])


def _reachable_part(timed: RewardChain) -> RewardChain:
    """The chain without its unreachable states, such as those after a visit that always fails."""
    live = timed.chain.reached_from(timed.start > 0)
    if live.all():
        return timed
    arrays = {name: getattr(timed, name)[live] for name in ("states", "gain", "start")}
    return replace(timed, chain=timed.chain.among(live), **arrays)


def _without_failures(
    model: Architecture, chain: Chain, failure_free: RewardChain, times: Floats
) -> tuple[Floats, Floats, Floats]:
    """The occupancy by time and module, lambda(t) and its integral, from the chain that ignores failures."""
    modules, count = _modules(chain, failure_free), len(model.modules)
    # One column for each module, and a last one for the constant part of lambda.
    weights = np.column_stack([modules >= 0, failure_free.gain]).ravel()
    columns = np.column_stack([np.maximum(modules, 0), np.full(len(modules), count)]).ravel()
    observe = csr_array(
        (weights, columns, np.arange(0, len(weights) + 1, 2)), shape=(len(modules), count + 1)
    )
    gain = csr_array(failure_free.gain[:, None])
    tolerances = np.append(np.full(count, _OCCUPANCY_ERROR), NEGLIGIBLE)
    # The occupancy of a module with a time-varying law is a factor of lambda, so it needs full accuracy.
    tolerances[list(model.laws.varying)] = NEGLIGIBLE
    evolution = follow(
        failure_free.chain, failure_free.start, times, observe=observe, integrate=gain, negligible=tolerances
    )
    occupancy, intensity = np.minimum(evolution.observed[:, :-1], 1.0), evolution.observed[:, -1].copy()
    for module, law in model.laws.varying.items():
        # A module that is not entered yet adds nothing at time 0, even if its law is infinite there.
        occupied = occupancy[:, module] > 0
        intensity[occupied] += occupancy[occupied, module] * law.intensity(times[occupied])
    expected = failure_free.gained + evolution.integrals[:, 0]
    if hazards := _hazards(model, chain, failure_free):
        matters = expected < 750  # elsewhere exp(-expected) is 0 already
        expected[matters] += exposure(failure_free.chain, failure_free.start, times[matters], hazards)
    return occupancy, intensity, expected


def _survival(failing: RewardChain, hazards: Hazards | None, times: Floats) -> tuple[Floats, Floats]:
    """The reliability and the unreliability. The smaller is computed directly, and the larger from it."""
    if hazards is None:
        evolution = follow(failing.chain, failing.start, times)
        alive, failed = evolution.survival, failing.lost + evolution.absorbed
    else:
        mass = failing.start.sum()
        loss = survival_loss(failing.chain, failing.start / mass, times, hazards)
        alive, failed = mass * np.exp(-loss), failing.lost - mass * np.expm1(-loss)
    return np.where(failed < alive, 1 - failed, alive), np.where(failed < alive, failed, 1 - alive)
