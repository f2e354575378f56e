"""An architecture by name, while it is being put together from a file, from runs or from diagrams."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from archrel.model.architecture import Architecture, Names, UseCase
from archrel.model.flow import END, START, START_CODE, Flow, History
from archrel.model.laws import Law, Laws, PerVisit


@dataclass
class Draft:
    """Every name used anywhere must be a key of `laws`, which also gives the modules their order."""

    laws: dict[str, Law | None] = field(default_factory=dict)
    time: dict[str, float] = field(default_factory=dict)
    start: dict[str, float] = field(default_factory=dict)
    rows: dict[Names, dict[str, float]] = field(default_factory=dict)  # weights; they need not sum to 1
    counted: bool = False  # the weights are observed counts
    times: dict[Names, float] = field(default_factory=dict)
    interfaces: dict[tuple[str, str], PerVisit] = field(default_factory=dict)
    # Each use case's probability, and a draft of which `start`, `rows` and `times` are used.
    use_cases: dict[str, tuple[float, Draft]] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Architecture) -> Draft:
        time = zip(model.modules, model.time.tolist(), strict=True)
        return cls(
            laws={name: model.laws[number] for number, name in enumerate(model.modules)},
            time={name: value for name, value in time if not math.isnan(value)},
            start=model.start_weights(),
            rows=dict(model.rows()),
            counted=model.flow.counted,
            times={model.named(history): value for history, value in model.times.items()},
            interfaces={
                (model.modules[a], model.modules[b]): law for (a, b), law in model.interfaces.items()
            },
            use_cases={
                name: (case.probability, cls.of(model.for_use_case(name)))
                for name, case in model.use_cases.items()
            },
        )

    def build(self, **details: Any) -> Architecture:
        """The architecture. `details` are its other fields, such as `name`, `time_unit` and `notices`."""
        modules = tuple(self.laws)
        code = {name: number for number, name in enumerate(modules)} | {START: START_CODE, END: len(modules)}
        return Architecture(
            modules,
            Laws.of(self.laws.values()),
            np.array([self.time.get(name, math.nan) for name in modules], dtype=float),
            self._flow(code),
            self._times(code),
            {(code[a], code[b]): law for (a, b), law in self.interfaces.items()},
            use_cases={
                name: UseCase(probability, case._flow(code), case._times(code))
                for name, (probability, case) in self.use_cases.items()
            },
            **details,
        )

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
