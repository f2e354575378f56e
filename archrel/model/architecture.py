"""The architecture: modules, their failure laws, and the flow of control between them."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol, TypeVar, TypeVarTuple, get_args

import numpy as np

from archrel.arrays import Floats, Ints, sums
from archrel.errors import InputError, quote, suggest
from archrel.expressions import Expression
from archrel.frozen import FrozenDict, freeze
from archrel.model.chain import Chain, reduce
from archrel.model.flow import ARROW, END, START, START_CODE, Flow, History
from archrel.model.laws import Chance, Law, Laws, PerVisit
from archrel.model.module import Hierarchy, Module, Variable
from archrel.model.times import read_time
from archrel.results import index_lookup

Derived = TypeVar("Derived")
Arguments = TypeVarTuple("Arguments")
Method = Literal["exact", "approximate", "estimated"]
Names = tuple[str, ...]  # a history (a sequence of visits), as the names of its modules


# The fields of `Architecture` that are frozen into read-only mappings.
_MAPPINGS = (
    *("times", "interfaces", "records", "resources", "variables"),
    *("use_cases", "parameters", "formulas"),
)
_LAW_FORMULAS = ("reliability", "probability", "rate")  # the kinds of key in `formulas` that give a law


class ModelSource(Protocol):
    """The document that a model was read from. It can build the model again with other parameter values.

    `with_laws` and `without` record the changes that the model's methods of those names make, so that a
    rebuilt model has them too.
    """

    def build(self, parameters: Mapping[str, float | str]) -> Architecture: ...

    def with_laws(self, laws: Mapping[str, Law], on_retry: bool) -> ModelSource: ...

    def without(self, resources: Collection[str]) -> ModelSource: ...


@dataclass(frozen=True)
class UseCase:
    """One use case: its share of the runs, and its own transitions and times among the model's modules."""

    probability: float
    flow: Flow
    times: Mapping[History, float]


@dataclass(frozen=True, eq=False, repr=False)
class Architecture:
    """A checked, immutable model. Get one from `load`, `from_dict`, `from_matrix`, `from_networkx` or `learn`.

    Attributes
    ----------
    modules : sequence of str
        The names of the modules, then those of their operations and `when` entries.
    order : int
        The order of the Markov chain: the length of the longest history that the flow depends on.
    name, time_unit : str or None
        As in the model file.
    parameters : mapping of str to float
        The value of each parameter, in the model's unit of time.

    Examples
    --------
    >>> import archrel
    >>> model = archrel.load("models/cheung.yaml")
    >>> len(model.modules), model.order
    (10, 1)
    """

    modules: Sequence[str]
    laws: Laws  # the failure law of each module, whether it is stated or inherited
    time: Floats  # the time of a visit to each module, stated or inherited; NaN where it is not given
    flow: Flow
    times: Mapping[History, float] = field(default_factory=dict)  # these take precedence over `time`
    interfaces: Mapping[tuple[int, int], PerVisit] = field(default_factory=dict)
    # Only the modules that have more than a law and a time have a record.
    records: Mapping[int, Module] = field(default_factory=dict)
    resources: Mapping[str, Chance] = field(default_factory=dict)  # the availability of each
    variables: Mapping[str, Variable] = field(default_factory=dict)
    name: str | None = None
    time_unit: str | None = None
    # True if every time came with its own unit and the user gave no `time_unit`, so the default is used.
    unit_assumed: bool = False
    on_end: Literal["restart", "stop"] = "restart"
    method: Method = "exact"  # how the laws that come from subsystems were computed
    use_cases: Mapping[str, UseCase] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    # The expression behind each parameter and each value that is not a plain number. The keys are
    #   ("parameter", name), ("start", target), ("transition", Names, target), ("times", Names),
    #   ("interface", a, b), ("resource", name),
    #   ("initial", variable, class), ("sets", module, variable, class),
    #   (key, module) for time, reliability, probability, rate, failure_on_retry and availability,
    #   ("step", Step.where, key) for handled, probability and weight,
    #   and ("step", Step.where, "count", count).
    formulas: Mapping[tuple[str | Names, ...], Expression] = field(default_factory=dict)
    # The parameters that also have an effect which `formulas` does not record.
    opaque: frozenset[str] = frozenset()
    # These two set `source` and `chain`. `dataclasses.replace` drops them unless they are passed again,
    # because a changed model no longer matches its file and may have another chain.
    read_from: InitVar[ModelSource | None] = None
    known_chain: InitVar[Chain | None] = None
    source: ModelSource | None = field(init=False)
    _chain: Chain | None = field(init=False)
    _derived: dict[object, Any] = field(init=False, default_factory=dict)

    def __post_init__(self, read_from: ModelSource | None, known_chain: Chain | None) -> None:
        freeze(self.time)
        mappings = {name: FrozenDict(getattr(self, name)) for name in _MAPPINGS}
        for name, value in (mappings | {"source": read_from, "_chain": known_chain}).items():
            object.__setattr__(self, name, value)

    @cached_property
    def chain(self) -> Chain:
        """The equivalent first-order chain. Raises InputError where the flow is incomplete."""
        return reduce(self) if self._chain is None else self._chain

    @cached_property
    def hierarchy(self) -> Hierarchy:
        parents = {m: self.number(record.parent) for m, record in self.records.items() if record.parent}
        return Hierarchy(self.records, parents)

    @cached_property
    def has_calls(self) -> bool:
        return any(record.calls for record in self.records.values())

    @cached_property
    def has_outages(self) -> bool:
        return any(record.can_be_down for record in self.records.values())

    @property
    def is_plain_chain(self) -> bool:
        """Whether the model has no calls and no outages, so that it is only a chain and failure laws."""
        return not (self.has_calls or self.has_outages)

    def derived(
        self, build: Callable[[Architecture, *Arguments], Derived], *arguments: *Arguments
    ) -> Derived:
        """Return `build(self, *arguments)`, which is cached. The arguments must be hashable.

        The model is immutable, so the result cannot go stale.
        """
        if (key := (build, arguments)) not in self._derived:
            self._derived[key] = build(self, *arguments)
        result: Derived = self._derived[key]
        return result

    def module(self, number: int) -> Module:
        """Return the record of a module, with its own law and time but not those that it inherits."""
        record, time = self.records.get(number, Module()), float(self.time[number])
        stated: dict[str, Any] = {"law": self.laws[number], "time": None if math.isnan(time) else time}
        if record.parent is not None:
            stated = {key: value for key, value in stated.items() if getattr(record, key) is not None}
        return replace(record, **stated)

    @property
    def owners(self) -> Sequence[str]:
        """The names of the top-level modules, without their operations and `when` entries."""
        nested = len(self.hierarchy.parents)
        return self.modules[:-nested] if nested else self.modules

    @cached_property
    def owner(self) -> Ints:
        """For each of `modules`, the index in `owners` of the top-level module that it belongs to."""
        owner = np.arange(len(self.modules))
        owner[list(self.hierarchy.parents)] = list(map(self.hierarchy.owner, self.hierarchy.parents))
        return owner

    def by_owner(self, values: Floats) -> Floats:
        """Given a value for each of `modules`, return the total for each of `owners`."""
        return sums(self.owner, values, len(self.owners)) if self.hierarchy.parents else values

    @cached_property
    def operations(self) -> list[int]:
        """The module numbers of the operations, without their variants and `when` entries."""
        return [module for module in sorted(self.hierarchy.parents) if self.hierarchy.base(module) == module]

    def by_operation(self, values: Floats) -> Floats:
        """Given a value for each of `modules`, return the total for each of `operations`."""
        return np.array([values[self.hierarchy.members(operation)].sum() for operation in self.operations])

    @property
    def order(self) -> int:
        return max(map(len, [*(self.flow.keys or ()), *self.times]), default=1)

    @cached_property
    def _number(self) -> Callable[[str], int]:
        return index_lookup(self.modules)

    def number(self, module: str) -> int:
        """Return the index in `modules` of this name. Raises InputError if there is no such module."""
        try:
            return self._number(module)
        except KeyError:
            raise InputError(f"there is no module {quote(module)}. {suggest(module, self.modules)}") from None

    @cached_property
    def _interface_numbers(self) -> dict[tuple[int, int], int]:
        return {pair: number for number, pair in enumerate(self.interfaces)}

    def interface(self, caller: int, callee: int) -> int:
        """Return the index in `interfaces` of the one that applies from `caller` to `callee`, or -1."""
        return self.hierarchy.interface(self._interface_numbers, caller, callee) if self.interfaces else -1

    def named(self, history: Sequence[int]) -> Names:
        """Return the names of module numbers. START_CODE gives START, and `len(modules)` gives END."""
        size = len(self.modules)
        return tuple(START if m == START_CODE else END if m == size else self.modules[m] for m in history)

    def label(self, history: Sequence[int]) -> str:
        return f" {ARROW} ".join(self.named(history))

    def state_label(self, state: int) -> str:
        """Return the label of a state of the chain: its history, and the classes of its variables."""
        chain = self.chain
        label = self.label(chain.history(state))
        if chain.values is None:
            return label
        values = zip(chain.variables, chain.values[state].tolist(), strict=True)
        return f"{label} [{', '.join(f'{name}={self.variables[name].classes[v]}' for name, v in values)}]"

    def start_weights(self) -> dict[str, float]:
        (targets,) = np.nonzero(self.flow.start)
        return dict(zip(self.named(targets.tolist()), self.flow.start[targets].tolist(), strict=True))

    def rows(self) -> Iterator[tuple[Names, dict[str, float]]]:
        """Yield each row of the flow by name: its history, and the weight of each target."""
        weights = self.flow.weights
        targets, values = self.named(weights.indices.tolist()), weights.data.tolist()
        for row in range(weights.shape[0]):
            entries = slice(weights.indptr[row], weights.indptr[row + 1])
            yield self.named(self.flow.key(row)), dict(zip(targets[entries], values[entries], strict=True))

    def read_time(self, time: float | str, name: str = "at") -> float:
        """Convert a time that the user asks about, such as `"8 h"`, to the model's unit."""
        return read_time(time, self.time_unit, self.unit_assumed, name)

    def with_source(self, source: ModelSource | None) -> Architecture:
        """Return the same model, with `source` as the document that it was read from."""
        return replace(self, read_from=source, known_chain=self.chain)

    def with_arrays(
        self, laws: Laws, interfaces: Mapping[tuple[int, int], PerVisit] | None = None
    ) -> Architecture:
        """Return the model with other failure laws for its modules and, optionally, for the same interfaces.

        This is for the solvers. It reuses the chain and, unlike `with_laws`, leaves the records as they are.
        """
        interfaces = self.interfaces if interfaces is None else interfaces
        return replace(self, laws=laws, interfaces=interfaces, known_chain=self.chain)

    def with_laws(self, laws: Mapping[str, Law], *, on_retry: bool = False) -> Architecture:
        """Return the model with other laws for the named modules and everything within them.

        That includes their operations and `when` entries. With `on_retry`, each law also replaces
        `failure_on_retry`.
        """
        hierarchy, records = self.hierarchy, dict(self.records)
        named = {self.number(name): law for name, law in laws.items()}
        changes: dict[int, Law] = {}
        # Outer modules come first, so that a law for an operation overrides the law for its module.
        for module in sorted(named, key=lambda module: len(list(hierarchy.lineage(module)))):
            law, members = named[module], hierarchy.members(module)
            changes |= dict.fromkeys(members, law)
            outer_retry_law = hierarchy.parents.get(module)
            outer_retry_law = (
                None if outer_retry_law is None else hierarchy.inherited(outer_retry_law, "failure_on_retry")
            )
            for member in records.keys() & members:
                is_named = member == module
                records[member] = replace(records[member], law=law if is_named else None)
                if on_retry:
                    # With None, a retry uses the ordinary law. But if a parent has a `failure_on_retry`,
                    # None would inherit that, so the new law is stated.
                    retry_law = law if is_named and outer_retry_law and isinstance(law, PerVisit) else None
                    records[member] = replace(records[member], failure_on_retry=retry_law)
        kinds = (*_LAW_FORMULAS, "failure_on_retry") if on_retry else _LAW_FORMULAS
        names = set(self.named(list(changes)))
        return replace(
            self,
            laws=self.laws.replace(changes),
            records=records,
            formulas={
                key: e for key, e in self.formulas.items() if key[0] not in kinds or key[1] not in names
            },
            read_from=self.source and self.source.with_laws(laws, on_retry),
            known_chain=self.chain,
        )

    def without(self, resources: Collection[str]) -> Architecture:
        """Return the model with these resources down."""
        gone = {("resource", name) for name in resources}
        return replace(
            self,
            resources={**self.resources, **dict.fromkeys(resources, Chance(0.0, 1.0))},
            formulas={key: e for key, e in self.formulas.items() if key not in gone},
            read_from=self.source and self.source.without(resources),
            known_chain=self.chain,
        )

    def with_parameters(self, parameters: Mapping[str, float | str]) -> Architecture:
        """Return the model built again from its source, with other values for some parameters."""
        for name in parameters:
            if name not in self.parameters or self.source is None:
                raise InputError(f"there is no parameter {quote(name)}. {suggest(name, self.parameters)}")
        return self.source.build(parameters) if self.source and parameters else self

    def for_use_case(self, name: str) -> Architecture:
        """Return the model that has only the runs of one use case."""
        case = self.use_cases[name]
        return replace(self, flow=case.flow, times=case.times, use_cases={}, notices=())

    def _content(self) -> tuple[object, ...]:
        """Return what equality compares. It is keyed by name, so the order of the modules does not matter."""
        return (
            {name: self.module(number) for number, name in enumerate(self.modules)},
            (self.resources, self.variables),
            (self.start_weights(), dict(self.rows()), self.flow.counted),
            {self.named(history): value for history, value in self.times.items()},
            {self.named(pair): law for pair, law in self.interfaces.items()},
            {name: case.probability for name, case in self.use_cases.items()},
            (self.name, self.time_unit, self.on_end, dict(self.parameters)),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Architecture) and self._content() == other._content()

    def __repr__(self) -> str:
        name = f" {quote(self.name)}" if self.name else ""
        return f"<Architecture{name}: {len(self.modules):,} modules, order {self.order}>"


def least_exact(*methods: Method) -> Method:
    return max(methods, key=get_args(Method).index)


def expect_model(given: object) -> None:
    """Raise InputError unless `given` is a model. The usual mistake is to pass the path of its file."""
    if not isinstance(given, Architecture):
        raise InputError(
            f"an Architecture is needed, not {type(given).__name__}. Get one from load(path) or from_dict(data)."
        )
