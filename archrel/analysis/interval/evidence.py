"""The inputs of a model that were estimated from data, and the model with other values for them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from archrel.analysis.interval.calls import CallEvidence
from archrel.arrays import Bools, Floats, Ints, with_data
from archrel.errors import InputError, listing
from archrel.model.architecture import Architecture
from archrel.model.calls import Repeat, Step, walk
from archrel.model.flow import ROW_TOLERANCE, START
from archrel.model.laws import Intensity, PerVisit
from archrel.solve.averaging.rates import (
    mean_rate,
    window_lengths,
)
from archrel.solve.calls.graph import call_graph
from archrel.solve.calls.operators import Slot
from archrel.solve.outages.deployment import Deployment
from archrel.solve.review import named_modules, needs_time, reached_modules, untimed
from archrel.solve.what_ifs import at_rates

_UNSEEN = 1e-40  # stands in for a count of 0, which keeps the step and its states in the chain


@dataclass(frozen=True, eq=False)
class Steps:
    """Every step of the flow, row after row, START's row last."""

    weight: Floats
    row: Ints
    target: Ints

    @classmethod
    def of(cls, model: Architecture) -> Steps:
        weights = model.flow.weights
        (first,) = np.nonzero(model.flow.start)
        rows = np.repeat(np.arange(weights.shape[0] + 1), np.append(np.diff(weights.indptr), len(first)))
        weight = np.append(weights.data, model.flow.start[first]).astype(float)
        return cls(weight, rows, np.append(weights.indices, first))


@dataclass(frozen=True, eq=False)
class Values:
    """One value for each uncertain input."""

    failures: Floats  # by part, in proportion to `successes`
    successes: Floats
    counts: Floats  # by counted step
    fits: tuple[Intensity, ...]  # by fitted module
    handled: bool = False  # whether unknown handling counts as certain, and not as none


class Evidence:
    """Failures in visits for `parts`, counts for `counted` steps, and growth data for `fitted` modules.

    The parts are numbered through the modules, the interfaces and the inputs of `calls`. A law that several
    operations inherit is one input, listed under its `source`. Only what runs can reach is listed.
    """

    def __init__(self, model: Architecture) -> None:
        self.notices: list[str] = []
        self.model = model = self._with_unseen_steps(model) if model.flow.counted else model
        chain, size = model.chain, len(model.modules)
        self.calls = CallEvidence(model)
        self.source = np.arange(size)
        for module in model.hierarchy.parents:
            self.source[module] = model.hierarchy.source(module, "law")
        self._reached = reached_modules(model)
        used = np.bincount(self.source[self._reached], minlength=size) > 0
        crossed = set() if chain.interface is None else set(np.unique(chain.interface).tolist())
        crossed |= call_graph(model).interfaces()
        laws = {m: law for m, law in model.laws.counted.items() if used[m]}
        laws |= {size + i: law for i, law in enumerate(model.interfaces.values()) if i in crossed}
        tallies = {
            part: (law.failures or 0.0, law.visits) for part, law in sorted(laws.items()) if law.visits
        }
        self._first_of_calls = size + len(model.interfaces)
        tallies.update(enumerate(self.calls.tallies, self._first_of_calls))
        self.parts = np.array(list(tallies), dtype=int)
        failures, visits = np.array(list(tallies.values()), dtype=float).reshape(-1, 2).T
        fits = {m: law for m, law in model.laws.fitted.items() if used[m]}
        self.fitted = list(fits)

        self.steps = steps = Steps.of(model)
        self.counted = np.flatnonzero(self._counted_rows()[steps.row] & (steps.weight > 0))
        self.rows, self.row_of = np.unique(steps.row[self.counted], return_inverse=True)
        self.estimate = Values(failures, visits - failures, steps.weight[self.counted], tuple(fits.values()))
        # For each move, END and start of the chain, its step; the place after the last stands for none.
        visited = chain.visited
        self.move_step = self._step_of(chain.row[chain.origin], visited[chain.moves.indices])
        self.end_step = self._step_of(chain.row, np.full(chain.size, size))
        opening = self._step_of(np.full(chain.size + 1, steps.row[-1]), np.append(visited, size))
        start = np.append(chain.start, chain.empty)
        self.start_step = np.where(start > 0, opening, len(steps.row))
        # With variables one step leads to several states, each with its share.
        self.move_share = 1.0 if chain.split is None else chain.split
        self.start_share = start / np.where(
            start > 0, np.bincount(self.start_step, start)[self.start_step], 1.0
        )
        self._note_exact(used, sorted(crossed - {-1}))

    def __len__(self) -> int:
        """The number of inputs: the parts, then the counted rows, then the fitted modules."""
        return len(self.parts) + len(self.rows) + len(self.fitted)

    def describe(self, number: int) -> tuple[str, str]:
        """An input's name and kind."""
        model, parts, rows = self.model, len(self.parts), len(self.rows)
        if number >= parts + rows:
            return model.modules[self.fitted[number - parts - rows]], "growth"
        if number >= parts:
            return self._row_name(int(self.rows[number - parts])), "transitions"
        if (part := int(self.parts[number])) < len(model.modules):
            return model.modules[part], "module"
        if part >= self._first_of_calls:
            return self.calls.describe(part - self._first_of_calls)
        return model.label(list(model.interfaces)[part - len(model.modules)]), "interface"

    def sharing(self, source: int) -> list[int]:
        """The reached modules and operations whose law is that of `source`."""
        members = self.model.hierarchy.members(source)
        return [module for module in members if self.source[module] == source and self._reached[module]]

    def what_if(self, values: Values) -> dict[Slot, PerVisit]:
        """The drawn chances of failing, as a what-if. It leaves out the fitted laws."""
        totals, seen = values.failures + values.successes, self.estimate
        (changed,) = np.nonzero(values.failures / totals != seen.failures / (seen.failures + seen.successes))
        sides = ((side / totals)[changed].tolist() for side in (values.failures, values.successes))
        found = dict(self.calls.solver.if_handled) if values.handled else {}
        for place, law in zip(changed.tolist(), map(PerVisit, *sides), strict=True):
            for slot in self._slots(int(self.parts[place])):
                found[slot] = law
        return found

    def fitted_what_if(self, values: Values) -> dict[Slot, PerVisit]:
        """The drawn fitted laws as a what-if, each at its mean intensity in one run."""
        rates = {
            module: mean_rate(law, time)
            for law, times in zip(values.fits, self._clock_times, strict=True)
            for module, time in times.items()
            if time > 0
        }
        return at_rates(self.model, rates)

    def flow_with(self, counts: Floats) -> tuple[Floats, Floats, Floats]:
        """The chances of the chain's moves, of END and of the start, for each column of counts.

        The last row of the start is for the empty run.
        """
        steps = self.steps
        weight = np.repeat(np.append(steps.weight, 0.0)[:, None], counts.shape[1], axis=1)
        weight[self.counted] = np.maximum(counts, _UNSEEN)
        (firsts,) = np.nonzero(np.diff(steps.row, prepend=-1))
        totals = np.add.reduceat(weight, firsts).clip(_UNSEEN)
        chance = weight / np.repeat(totals, np.diff(firsts, append=len(weight)), axis=0)
        moves = chance[self.move_step] * np.reshape(self.move_share, (-1, 1))
        return moves, chance[self.end_step], chance[self.start_step] * self.start_share[:, None]

    def model_with(self, values: Values, *, of_calls: bool = True) -> Architecture:
        """The model with these values, for the solvers alone: its `flow` is left as it was.

        Without `of_calls`, so are its `failure_on_retry` and `handled`.
        """
        model, size = self.model, len(self.model.modules)
        totals = values.failures + values.successes
        lost, kept = values.failures / totals, values.successes / totals
        probability, survival = model.laws.chances(np.arange(size), 0.0)
        module, in_calls = self.parts < size, self.parts >= self._first_of_calls
        probability[self.parts[module]], survival[self.parts[module]] = lost[module], kept[module]
        laws = model.laws.with_chances(probability[self.source], survival[self.source])
        if self.fitted:
            fits = zip(self.fitted, values.fits, strict=True)
            laws = laws.replace({member: law for source, law in fits for member in self.sharing(source)})
        pairs, interfaces, records = list(model.interfaces), dict(model.interfaces), model.records
        for place in np.flatnonzero(~module & ~in_calls):
            interfaces[pairs[self.parts[place] - size]] = PerVisit(lost[place], kept[place])
        if of_calls:
            drawn = list(map(PerVisit, lost[in_calls].tolist(), kept[in_calls].tolist()))
            records = self.calls.records_with(drawn, handled=values.handled)
        chain = model.chain
        if len(self.counted):
            moves, end, start = (found[:, 0] for found in self.flow_with(values.counts[:, None]))
            chain = replace(
                chain, moves=with_data(chain.moves, moves), end=end, start=start[:-1], empty=float(start[-1])
            )
        return replace(model, laws=laws, interfaces=interfaces, records=records, known_chain=chain)

    def _slots(self, part: int) -> list[Slot]:
        """The slots through which a what-if changes a part."""
        size = len(self.model.modules)
        if part < size:
            return [Slot("law", module) for module in self.sharing(part)]
        if part < self._first_of_calls:
            return [Slot("interface", part - size)]
        return self.calls.slots[part - self._first_of_calls]

    @cached_property
    def _clock_times(self) -> list[dict[int, float]]:
        sharing = map(self.sharing, self.fitted)
        return [
            dict(zip(own, window_lengths(self.model, own, None).tolist(), strict=True)) for own in sharing
        ]

    def _with_unseen_steps(self, model: Architecture) -> Architecture:
        """A step that is named with a count of 0 can happen, though it has not yet."""
        weights = model.flow.weights.copy()
        if weights.data.all():
            return model
        weights.data = np.where(weights.data > 0, weights.data, _UNSEEN)
        opened = replace(model, flow=replace(model.flow, weights=weights))
        try:
            chain = opened.chain
            lacks_times = untimed(opened).any() and not untimed(model).any()
            if not (lacks_times or needs_time(opened).any()) and chain.has_end == model.chain.has_end:
                return opened
        except InputError:
            pass
        self.notices.append(
            "The interval takes steps with a count of 0 as impossible, since the model lacks rows or times "
            "for where they lead."
        )
        return model

    def _counted_rows(self) -> Bools:
        """The rows in use that offer a choice, unless they hold shares and not counts."""
        steps = self.steps
        count = int(steps.row[-1]) + 1
        if not self.model.flow.counted:
            return np.zeros(count, dtype=bool)
        used = np.bincount(np.append(self.model.chain.row, count - 1), minlength=count) > 0
        choice = used & (np.bincount(steps.row, steps.weight > 0) > 1)
        broken = np.bincount(steps.row, np.abs(steps.weight - np.rint(steps.weight)) > 1e-9) > 0
        shares = choice & broken & (np.abs(np.bincount(steps.row, steps.weight) - 1) <= ROW_TOLERANCE)
        if shares.any():
            names = listing([self._row_name(row) for row in np.flatnonzero(shares).tolist()])
            self.notices.append(
                f"The interval takes the rows of {names} as exact: they hold shares, not counts."
            )
        if (choice & broken & ~shares).any():
            self.notices.append("Some counts are not whole. The interval still takes them as observations.")
        return choice & ~shares

    def _step_of(self, rows: Ints, targets: Ints) -> Ints:
        steps, width = self.steps, len(self.model.modules) + 1
        codes, wanted = steps.row * width + steps.target, rows.astype(np.int64) * width + targets
        place = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
        return np.where((codes[place] == wanted) & (steps.weight[place] > 0), place, len(codes))

    def _row_name(self, row: int) -> str:
        return START if row == self.steps.row[-1] else self.model.label(self.model.flow.key(row))

    def _note_exact(self, used: Bools, crossed: list[int]) -> None:
        """Say which figures have no evidence behind them, since the interval leaves out their error."""
        model, size = self.model, len(self.model.modules)
        exact = used & model.laws.stated
        exact[self.parts[self.parts < size]] = exact[self.fitted] = False
        pairs, known = list(model.interfaces), set(self.parts.tolist())
        bare = [model.label(pairs[i]) for i in crossed if size + i not in known]
        things = [f"the laws of {named_modules(model, exact)}"] if exact.any() else []
        things += [f"the interfaces {listing(bare)}"] if bare else []
        if not model.flow.counted and (np.bincount(self.steps.row, self.steps.weight > 0) > 1).any():
            things.append("the transition probabilities")
        if self.calls.exact_retries:
            things.append(f"the 'failure_on_retry' of {listing(model.named(self.calls.exact_retries))}")
        if self.calls.exact_handlings:
            things.append(f"the handling of {listing(self.calls.exact_handlings)}")
        if any(
            _is_random(step) for m in call_graph(model).callers for step in walk(model.hierarchy.calls(m))
        ):
            things.append("how often each call is made")
        things += ["the availabilities"] if Deployment(model, self._reached).modules else []
        things += (
            ["the probabilities of the variables' classes"]
            if np.any(self.start_share % 1) or np.any(self.move_share % 1)
            else []
        )
        if things and len(self):
            self.notices.append(f"The interval takes as exact, for lack of evidence: {'; '.join(things)}.")


def _is_random(step: Step) -> bool:
    """Whether chance decides which calls the step makes, or how many."""
    tree = step.tree
    return len(step.one_of) > 1 or (
        isinstance(tree, Repeat) and bool(tree.probability or len(tree.counts) > 1)
    )
