"""The inputs of a model that were estimated from data, and how to give the model other values for them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from archrel.analysis.interval.calls import RetryAndHandlingEvidence
from archrel.arrays import Bools, Floats, Ints, with_data
from archrel.errors import InputError, listing
from archrel.model.architecture import Architecture
from archrel.model.calls import Repeat, Step, walk
from archrel.model.flow import ROW_TOLERANCE, START
from archrel.model.laws import Intensity, PerVisit
from archrel.solve.averaging.rates import mean_rate, window_lengths
from archrel.solve.calls.graph import call_graph
from archrel.solve.calls.operators import Slot
from archrel.solve.outages.deployment import Deployment
from archrel.solve.review import named_modules, needs_time, reached_modules, untimed
from archrel.solve.what_ifs import at_rates

# This weight replaces a count of 0. The chain stores only transitions of positive probability, and would
# otherwise drop this one and the states that it leads to.
_UNSEEN = 1e-40


@dataclass(frozen=True, eq=False)
class FlowTransitions:
    """Every transition of the model's flow, sorted by row and then by target. The row of START comes last."""

    weight: Floats
    row: Ints
    target: Ints  # a module's number, or the number of modules for END

    @classmethod
    def of(cls, model: Architecture) -> FlowTransitions:
        weights = model.flow.weights
        (first,) = np.nonzero(model.flow.start)
        rows = np.repeat(np.arange(weights.shape[0] + 1), np.append(np.diff(weights.indptr), len(first)))
        weight = np.append(weights.data, model.flow.start[first]).astype(float)
        return cls(weight, rows, np.append(weights.indices, first))


@dataclass(frozen=True, eq=False)
class InputValues:
    """A value for each uncertain input: either the estimates, or one random draw."""

    failures: Floats  # for each part; its failure probability is failures / (failures + successes)
    successes: Floats
    counts: Floats  # for each counted transition
    fits: tuple[Intensity, ...]  # the law of each fitted module
    handled: bool = False  # whether the calls whose handling is unknown are taken as handled


class ModelEvidence:
    """The uncertain inputs of a model. They are numbered in this order:

    - The parts. A part is a failure probability that was observed as failures in trials. `parts` holds a code
      for each, and the codes run through the modules, then the interfaces, then the inputs of `calls`.
    - The `rows` of the flow that hold observed counts. `counted` has the indices of their transitions in
      `transitions`, and `row_of` has, for each of those, the index of its row in `rows`.
    - The `fitted` modules, whose law is a growth curve that was fitted to failure data.

    Only inputs that a run can reach are listed. A law that several operations inherit is one input, listed
    under the module that states it. `law_source` gives that module for each module and operation.
    """

    def __init__(self, model: Architecture) -> None:
        self.notices: list[str] = []
        self.model = model = self._with_unseen_transitions(model) if model.flow.counted else model
        chain, size = model.chain, len(model.modules)
        self.calls = RetryAndHandlingEvidence(model)
        self.law_source = np.arange(size)
        for module in model.hierarchy.parents:
            self.law_source[module] = model.hierarchy.source(module, "law")
        self._reached = reached_modules(model)
        used = np.bincount(self.law_source[self._reached], minlength=size) > 0
        crossed = set() if chain.interface is None else set(np.unique(chain.interface).tolist())
        crossed |= call_graph(model).interfaces()
        laws = {m: law for m, law in model.laws.counted.items() if used[m]}
        laws |= {size + i: law for i, law in enumerate(model.interfaces.values()) if i in crossed}
        observations = {
            part: (law.failures or 0.0, law.visits) for part, law in sorted(laws.items()) if law.visits
        }
        self._first_call_part = size + len(model.interfaces)
        observations.update(enumerate(self.calls.observations, self._first_call_part))
        self.parts = np.array(list(observations), dtype=int)
        failures, visits = np.array(list(observations.values()), dtype=float).reshape(-1, 2).T
        fits = {m: law for m, law in model.laws.fitted.items() if used[m]}
        self.fitted = list(fits)

        self.transitions = transitions = FlowTransitions.of(model)
        self.counted = np.flatnonzero(self._counted_rows()[transitions.row] & (transitions.weight > 0))
        self.rows, self.row_of = np.unique(transitions.row[self.counted], return_inverse=True)
        self.estimate = InputValues(
            failures, visits - failures, transitions.weight[self.counted], tuple(fits.values())
        )
        # Find the flow's transition behind each move of the chain, each exit to END and each start. The index
        # after the last transition means that there is none.
        visited = chain.visited
        self.move_transition = self._transition_index(chain.row[chain.origin], visited[chain.moves.indices])
        self.end_transition = self._transition_index(chain.row, np.full(chain.size, size))
        from_start = self._transition_index(
            np.full(chain.size + 1, transitions.row[-1]), np.append(visited, size)
        )
        start = np.append(chain.start, chain.empty)
        self.start_transition = np.where(start > 0, from_start, len(transitions.row))
        # With variables, one transition can lead to several states, and each gets a share of its probability.
        self.move_share = 1.0 if chain.split is None else chain.split
        self.start_share = start / np.where(
            start > 0, np.bincount(self.start_transition, start)[self.start_transition], 1.0
        )
        self._note_exact(used, sorted(crossed - {-1}))

    def __len__(self) -> int:
        """The number of inputs: the parts, then the counted rows, then the fitted modules."""
        return len(self.parts) + len(self.rows) + len(self.fitted)

    def describe(self, number: int) -> tuple[str, str]:
        """Return the name and the kind of the input with this number."""
        model, parts, rows = self.model, len(self.parts), len(self.rows)
        if number >= parts + rows:
            return model.modules[self.fitted[number - parts - rows]], "growth"
        if number >= parts:
            return self._row_name(int(self.rows[number - parts])), "transitions"
        if (part := int(self.parts[number])) < len(model.modules):
            return model.modules[part], "module"
        if part >= self._first_call_part:
            return self.calls.describe(part - self._first_call_part)
        return model.label(list(model.interfaces)[part - len(model.modules)]), "interface"

    def sharing(self, source: int) -> list[int]:
        """Return the modules and operations that a run can reach and whose law is stated by `source`."""
        members = self.model.hierarchy.members(source)
        return [module for module in members if self.law_source[module] == source and self._reached[module]]

    def what_if(self, values: InputValues) -> dict[Slot, PerVisit]:
        """Return the what-if that sets each part whose probability in `values` differs from its estimate."""
        totals, estimate = values.failures + values.successes, self.estimate
        (changed,) = np.nonzero(
            values.failures / totals != estimate.failures / (estimate.failures + estimate.successes)
        )
        probabilities = ((side / totals)[changed].tolist() for side in (values.failures, values.successes))
        changes = dict(self.calls.solver.if_handled) if values.handled else {}
        for index, law in zip(changed.tolist(), map(PerVisit, *probabilities), strict=True):
            for slot in self._slots(int(self.parts[index])):
                changes[slot] = law
        return changes

    def fitted_what_if(self, values: InputValues) -> dict[Slot, PerVisit]:
        """Return the what-if that sets each fitted law to its drawn curve's mean intensity in one run."""
        rates = {
            module: mean_rate(law, time)
            for law, times in zip(values.fits, self._averaging_times, strict=True)
            for module, time in times.items()
            if time > 0
        }
        return at_rates(self.model, rates)

    def flow_with(self, counts: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the probabilities of the chain's moves, of END from each state, and of each first state.

        `counts` has a row for each counted transition and a column for each draw, and the results have the
        same columns. The third result has one more row, for a run that goes from START straight to END.
        """
        transitions = self.transitions
        weight = np.repeat(np.append(transitions.weight, 0.0)[:, None], counts.shape[1], axis=1)
        weight[self.counted] = np.maximum(counts, _UNSEEN)
        (row_starts,) = np.nonzero(np.diff(transitions.row, prepend=-1))
        totals = np.add.reduceat(weight, row_starts).clip(_UNSEEN)
        chance = weight / np.repeat(totals, np.diff(row_starts, append=len(weight)), axis=0)
        moves = chance[self.move_transition] * np.reshape(self.move_share, (-1, 1))
        return moves, chance[self.end_transition], chance[self.start_transition] * self.start_share[:, None]

    def model_with(self, values: InputValues, *, with_call_inputs: bool = True) -> Architecture:
        """Return the model with these values, for the solvers only: its chain changes but not its `flow`.

        Without `with_call_inputs`, each `failure_on_retry` and `handled` stays as it is.
        """
        model, size = self.model, len(self.model.modules)
        totals = values.failures + values.successes
        p_failure, p_success = values.failures / totals, values.successes / totals
        probability, survival = model.laws.chances(np.arange(size), 0.0)
        is_module, in_calls = self.parts < size, self.parts >= self._first_call_part
        probability[self.parts[is_module]], survival[self.parts[is_module]] = (
            p_failure[is_module],
            p_success[is_module],
        )
        laws = model.laws.with_chances(probability[self.law_source], survival[self.law_source])
        if self.fitted:
            fits = zip(self.fitted, values.fits, strict=True)
            laws = laws.replace({member: law for source, law in fits for member in self.sharing(source)})
        pairs, interfaces, records = list(model.interfaces), dict(model.interfaces), model.records
        for index in np.flatnonzero(~is_module & ~in_calls):
            interfaces[pairs[self.parts[index] - size]] = PerVisit(p_failure[index], p_success[index])
        if with_call_inputs:
            drawn = list(map(PerVisit, p_failure[in_calls].tolist(), p_success[in_calls].tolist()))
            records = self.calls.records_with(drawn, handled=values.handled)
        chain = model.chain
        if len(self.counted):
            moves, end, start = (column[:, 0] for column in self.flow_with(values.counts[:, None]))
            chain = replace(
                chain, moves=with_data(chain.moves, moves), end=end, start=start[:-1], empty=float(start[-1])
            )
        return replace(model, laws=laws, interfaces=interfaces, records=records, known_chain=chain)

    def _slots(self, part: int) -> list[Slot]:
        """Return the slots that a what-if must set in order to change the part with this code."""
        size = len(self.model.modules)
        if part < size:
            return [Slot("law", module) for module in self.sharing(part)]
        if part < self._first_call_part:
            return [Slot("interface", part - size)]
        return self.calls.slots[part - self._first_call_part]

    @cached_property
    def _averaging_times(self) -> list[dict[int, float]]:
        """For each fit, the time over which its intensity is averaged in one run, by module that uses it."""
        sharing = map(self.sharing, self.fitted)
        return [
            dict(zip(modules, window_lengths(self.model, modules, None).tolist(), strict=True))
            for modules in sharing
        ]

    def _with_unseen_transitions(self, model: Architecture) -> Architecture:
        """Return the model in which a transition that is listed with a count of 0 is possible.

        If the model cannot be solved with those transitions, it is returned unchanged, with a notice.
        """
        weights = model.flow.weights.copy()
        if weights.data.all():
            return model
        weights.data = np.where(weights.data > 0, weights.data, _UNSEEN)
        extended = replace(model, flow=replace(model.flow, weights=weights))
        try:
            chain = extended.chain
            lacks_times = untimed(extended).any() and not untimed(model).any()
            if not (lacks_times or needs_time(extended).any()) and chain.has_end == model.chain.has_end:
                return extended
        except InputError:
            pass
        self.notices.append(
            "The interval takes steps with a count of 0 as impossible, since the model lacks rows or times "
            "for where they lead."
        )
        return model

    def _counted_rows(self) -> Bools:
        """Return, for each row of the flow, whether it is an uncertain input.

        It is one if runs use it, it has several targets, and it holds counts and not fractions that sum to 1.
        """
        transitions = self.transitions
        count = int(transitions.row[-1]) + 1
        if not self.model.flow.counted:
            return np.zeros(count, dtype=bool)
        used = np.bincount(np.append(self.model.chain.row, count - 1), minlength=count) > 0
        choice = used & (np.bincount(transitions.row, transitions.weight > 0) > 1)
        fractional = (
            np.bincount(transitions.row, np.abs(transitions.weight - np.rint(transitions.weight)) > 1e-9) > 0
        )
        shares = (
            choice
            & fractional
            & (np.abs(np.bincount(transitions.row, transitions.weight) - 1) <= ROW_TOLERANCE)
        )
        if shares.any():
            names = listing([self._row_name(row) for row in np.flatnonzero(shares).tolist()])
            self.notices.append(
                f"The interval takes the rows of {names} as exact: they hold shares, not counts."
            )
        if (choice & fractional & ~shares).any():
            self.notices.append("Some counts are not whole. The interval still takes them as observations.")
        return choice & ~shares

    def _transition_index(self, rows: Ints, targets: Ints) -> Ints:
        """Return the index of the transition from each row to its target.

        Where there is none, or its weight is 0, the result is the number of transitions.
        """
        transitions, width = self.transitions, len(self.model.modules) + 1
        codes, wanted = transitions.row * width + transitions.target, rows.astype(np.int64) * width + targets
        index = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
        return np.where((codes[index] == wanted) & (transitions.weight[index] > 0), index, len(codes))

    def _row_name(self, row: int) -> str:
        return START if row == self.transitions.row[-1] else self.model.label(self.model.flow.key(row))

    def _note_exact(self, used: Bools, crossed: list[int]) -> None:
        """Add a notice that names the inputs without observations, since the interval ignores their error.

        `used` marks the modules whose law some run meets, and `crossed` lists the interfaces that runs cross.
        """
        model, size = self.model, len(self.model.modules)
        exact = used & model.laws.stated
        exact[self.parts[self.parts < size]] = exact[self.fitted] = False
        pairs, known = list(model.interfaces), set(self.parts.tolist())
        exact_interfaces = [model.label(pairs[i]) for i in crossed if size + i not in known]
        phrases = [f"the laws of {named_modules(model, exact)}"] if exact.any() else []
        phrases += [f"the interfaces {listing(exact_interfaces)}"] if exact_interfaces else []
        if (
            not model.flow.counted
            and (np.bincount(self.transitions.row, self.transitions.weight > 0) > 1).any()
        ):
            phrases.append("the transition probabilities")
        if self.calls.exact_retries:
            phrases.append(f"the 'failure_on_retry' of {listing(model.named(self.calls.exact_retries))}")
        if self.calls.exact_handlings:
            phrases.append(f"the handling of {listing(self.calls.exact_handlings)}")
        if any(
            _is_random(step) for m in call_graph(model).callers for step in walk(model.hierarchy.calls(m))
        ):
            phrases.append("how often each call is made")
        phrases += ["the availabilities"] if Deployment(model, self._reached).modules else []
        phrases += (
            ["the probabilities of the variables' classes"]
            if np.any(self.start_share % 1) or np.any(self.move_share % 1)
            else []
        )
        if phrases and len(self):
            self.notices.append(f"The interval takes as exact, for lack of evidence: {'; '.join(phrases)}.")


def _is_random(step: Step) -> bool:
    """Whether chance decides which calls this step of a module makes, or how many."""
    tree = step.tree
    return len(step.one_of) > 1 or (
        isinstance(tree, Repeat) and bool(tree.probability or len(tree.counts) > 1)
    )
