"""A mutable architecture, keyed by module names, for building a model from a file, runs or diagrams."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from archrel.model.architecture import Architecture, Names, UseCase
from archrel.model.flow import END, START, START_CODE, Flow, History
from archrel.model.laws import Chance, Laws, PerVisit
from archrel.model.module import Module, Variable


@dataclass
class Draft:
    """The parts of an `Architecture`, before the modules are numbered.

    Every module that another field names must be a key of `modules`. `build` numbers them in that order,
    except that operations and `when` entries come after all the modules.
    """

    modules: dict[str, Module] = field(default_factory=dict)
    start: dict[str, float] = field(default_factory=dict)
    rows: dict[Names, dict[str, float]] = field(default_factory=dict)  # weights; they need not sum to 1
    counted: bool = False  # the weights are observed counts
    times: dict[Names, float] = field(default_factory=dict)
    interfaces: dict[tuple[str, str], PerVisit] = field(default_factory=dict)
    resources: dict[str, Chance] = field(default_factory=dict)  # the availability of each
    variables: dict[str, Variable] = field(default_factory=dict)
    # Each use case's probability, and a draft that holds its own `start`, `rows` and `times`.
    use_cases: dict[str, tuple[float, Draft]] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Architecture) -> Draft:
        modules = {name: model.module(number) for number, name in enumerate(model.modules)}
        return cls(
            modules=modules,
            start=model.start_weights(),
            rows=dict(model.rows()),
            counted=model.flow.counted,
            times={model.named(history): value for history, value in model.times.items()},
            interfaces={
                (model.modules[a], model.modules[b]): law for (a, b), law in model.interfaces.items()
            },
            resources=dict(model.resources),
            variables=dict(model.variables),
            use_cases={
                name: (case.probability, cls.of(model.for_use_case(name)))
                for name, case in model.use_cases.items()
            },
        )

    def update(self, name: str, **fields: Any) -> None:
        """Set some fields of a module, which is added if it is new."""
        self.modules[name] = replace(self.modules.get(name, Module()), **fields)

    def lineage(self, name: str | None) -> Iterator[str]:
        """Yield the name, then its parent, and so on up to the module that contains them all."""
        while name is not None:
            yield name
            name = self.modules[name].parent

    def build(self, **details: Any) -> Architecture:
        """Return the architecture. `details` are its other fields, such as `name` and `time_unit`."""
        names = tuple(sorted(self.modules, key=lambda name: self.modules[name].parent is not None))
        code = {name: number for number, name in enumerate(names)} | {START: START_CODE, END: len(names)}
        time = [self._inherited(name, "time") for name in names]
        return Architecture(
            names,
            Laws.of(self._inherited(name, "law") for name in names),
            np.array([math.nan if value is None else value for value in time], dtype=float),
            self._flow(code),
            self._times(code),
            {(code[a], code[b]): law for (a, b), law in self.interfaces.items()},
            records={code[name]: self.modules[name] for name in names if not self.modules[name].is_plain},
            resources=self.resources,
            variables=self.variables,
            use_cases={
                name: UseCase(probability, case._flow(code), case._times(code))
                for name, (probability, case) in self.use_cases.items()
            },
            **details,
        )

    def _inherited(self, name: str, key: str) -> Any:
        module = self.modules[name]
        value = getattr(module, key)
        return value if value is not None or module.parent is None else self._inherited(module.parent, key)

    def _times(self, code: dict[str, int]) -> dict[History, float]:
        return {tuple(code[name] for name in history): time for history, time in self.times.items()}

    def _flow(self, code: dict[str, int]) -> Flow:
        width = code[END] + 1
        start = np.zeros(width)
        start[[code[name] for name in self.start]] = list(self.start.values())
        rows = self.rows.values()
        weights = csr_array(
            (
                np.array([weight for row in rows for weight in row.values()], dtype=float),
                np.array([code[name] for row in rows for name in row], dtype=np.int32),
                np.cumsum([0, *map(len, rows)], dtype=np.int32),
            ),
            shape=(len(rows), width),
        )
        weights.sort_indices()
        keys = tuple(tuple([code[name] for name in history]) for history in self.rows)
        return Flow(start, weights, keys, self.counted)
