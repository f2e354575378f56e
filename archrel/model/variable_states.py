"""Track the values of a model's variables along a run, for building the states of its chain.

A variable's value is one of its equivalence classes. The values decide which of a module's `when` entries
match, and those can replace its failure law, its row of transitions and its assignments (`sets`).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from archrel.errors import InputError, quote
from archrel.model.module import Distribution, Hierarchy, Variable

MAX_VARIABLE_STATES = (
    1_000_000  # the states of a chain with variables; a Python loop finds this many in seconds
)

Values = tuple[int, ...]  # for each tracked variable, the index of its class


class Visit(NamedTuple):
    """What applies in a visit to a module, given the values of the variables."""

    law: int  # the module, or the `when` entry whose law applies
    next: int | None  # the `when` entry whose row of transitions applies, if any
    outcomes: list[tuple[Values, float]]  # the values after the visit, with their probabilities


class Valuations:
    """Gives the initial values of the variables, and how each visit changes them.

    Only the variables that some module tests or uses are tracked, since no other can change a result.
    `with_row` holds the modules and `when` entries that have their own row of transitions.
    """

    def __init__(
        self, variables: Mapping[str, Variable], hierarchy: Hierarchy, with_row: Collection[int]
    ) -> None:
        records = hierarchy.records
        read = {name for record in records.values() for name in (*record.uses, *(record.condition or ()))}
        self.tracked = {name: variable for name, variable in variables.items() if name in read}
        self._hierarchy, self._with_row = hierarchy, with_row
        self._index = {name: index for index, name in enumerate(self.tracked)}
        # For each module, its `when` entries with their tests: a variable's index and the classes that pass.
        self._cases: dict[int, list[tuple[int, list[tuple[int, set[int]]]]]] = {}
        for case, record in records.items():
            if record.condition is not None:
                tests = [
                    (self._index[name], set(map(variables[name].classes.index, classes)))
                    for name, classes in record.condition.items()
                ]
                self._cases.setdefault(hierarchy.parents[case], []).append((case, tests))

    def initial(self) -> list[tuple[Values, float]]:
        sets = {name: variable.initial for name, variable in self.tracked.items()}
        return list(self._assigned((0,) * len(self.tracked), sets))

    def visit(self, module: int, values: Values) -> Visit:
        """Take the law, `sets` and `next` each from the first matching `when` entry that gives it."""
        hierarchy = self._hierarchy
        matching = [
            case
            for case, tests in self._cases.get(module, ())
            if all(values[index] in classes for index, classes in tests)
        ]
        law = next((case for case in matching if hierarchy.stated(case, "law") is not None), module)
        setter = next((case for case in matching if hierarchy.stated(case, "sets") is not None), module)
        row = next((case for case in matching if case in self._with_row), None)
        return Visit(law, row, list(self._assigned(values, hierarchy.stated(setter, "sets") or {})))

    def too_many(self, seen: Mapping[str, int]) -> InputError:
        """Return the error for too many states. `seen` counts the classes that each variable has taken."""
        most = sorted((name for name in seen if seen[name] > 1), key=lambda name: -seen[name])
        named = ", ".join(f"{quote(name)} ({seen[name]} classes)" for name in most[:12])
        more = f" and {len(most) - 12} more" if len(most) > 12 else ""
        return InputError(
            f"the variables {named}{more} give more than {MAX_VARIABLE_STATES:,} states. "
            "Merge some classes, or reset a variable with 'sets' once nothing reads it."
        )

    def _assigned(self, values: Values, sets: Mapping[str, Distribution]) -> Iterator[tuple[Values, float]]:
        """Yield each possible result of applying the assignments `sets` to `values`, with its probability."""
        options = {
            name: [
                (self.tracked[name].classes.index(value), weight / sum(row.values()))
                for value, weight in row.items()
                if weight
            ]
            for name, row in sets.items()
            if name in self.tracked
        }
        if math.prod(map(len, options.values())) > MAX_VARIABLE_STATES:
            raise self.too_many({name: len(row) for name, row in options.items()})
        for choice in itertools.product(*options.values()):
            changed = list(values)
            for name, (value, _) in zip(options, choice, strict=True):
                changed[self._index[name]] = value
            yield tuple(changed), math.prod(chance for _, chance in choice)
