"""The architecture: modules, their failure laws, and the flow of control between them."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol, TypeVar, get_args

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
Method = Literal["exact", "approximate", "estimated"]
Names = tuple[str, ...]  # a history by name


_MAPPINGS = (
    *("times", "interfaces", "records", "resources", "variables"),
    *("use_cases", "parameters", "formulas"),
)
_LAW_FORMULAS = ("reliability", "probability", "rate")


class Source(Protocol):
    """What a model was read from. It can build the model again with other parameter values."""

    def build(self, parameters: Mapping[str, float | str]) -> Architecture: ...

    def with_laws(self, laws: Mapping[str, Law], on_retry: bool) -> Source: ...

    def without(self, resources: Collection[str]) -> Source: ...


@dataclass(frozen=True)
class UseCase:
    """One use case's share of the runs, and its own flow and times over the model's modules."""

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
    laws: Laws  # these and `time` are what holds for each, be it stated or inherited
    time: Floats  # of a visit to each module; NaN where it is not given
    flow: Flow
    times: Mapping[History, float] = field(default_factory=dict)  # these take precedence over `time`
    interfaces: Mapping[tuple[int, int], PerVisit] = field(default_factory=dict)
    records: Mapping[int, Module] = field(default_factory=dict)  # of those with more than a law and a time
    resources: Mapping[str, Chance] = field(default_factory=dict)  # the availability of each
    variables: Mapping[str, Variable] = field(default_factory=dict)
    name: str | None = None
    time_unit: str | None = None
    unit_assumed: bool = False  # every time came with a unit, and the user named none for bare ones
    on_end: Literal["restart", "stop"] = "restart"
    method: Method = "exact"  # by which the laws of its subsystems were found
    use_cases: Mapping[str, UseCase] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    # The expression behind each parameter and each value that is not a plain number. The keys are
    #   ("parameter", name), ("start", target), ("transition", Names, target), ("times", Names),
    #   ("interface", a, b), ("resource", name), ("initial", variable, class), ("sets", module, variable, class),
    #   (key, module) for time, reliability, probability, rate, failure_on_retry and availability,
    #   ("step", Step.where, key) for handled, probability and weight, and ("step", Step.where, "count", count).
    formulas: Mapping[tuple[str | Names, ...], Expression] = field(default_factory=dict)
    opaque: frozenset[str] = frozenset()  # the parameters that also act where `formulas` has no entry
    # `dataclasses.replace` drops these two unless they are passed again: a changed model is no longer its
    # file, and may have another chain.
    read_from: InitVar[Source | None] = None
    known_chain: InitVar[Chain | None] = None
    source: Source | None = field(init=False)
    _chain: Chain | None = field(init=False)
    _derived: dict[object, Any] = field(init=False, default_factory=dict)

    def __post_init__(self, read_from: Source | None, known_chain: Chain | None) -> None:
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
        """Whether a visit is no more than its module's own law: there are no calls and no outages."""
        return not (self.has_calls or self.has_outages)

    def derived(self, build: Callable[[Architecture], Derived]) -> Derived:
        """`build(self)`, computed once. The model is immutable, so it cannot go stale."""
        if build not in self._derived:
            self._derived[build] = build(self)
        found: Derived = self._derived[build]
        return found

    def module(self, number: int) -> Module:
        """The record of a module, which leaves out what it inherits."""
        record, time = self.records.get(number, Module()), float(self.time[number])
        own: dict[str, Any] = {"law": self.laws[number], "time": None if math.isnan(time) else time}
        if record.parent is not None:
            own = {key: value for key, value in own.items() if getattr(record, key) is not None}
        return replace(record, **own)

    @property
    def owners(self) -> Sequence[str]:
        """The modules proper, without their operations and `when` entries."""
        nested = len(self.hierarchy.parents)
        return self.modules[:-nested] if nested else self.modules

    @cached_property
    def owner(self) -> Ints:
        """For each of `modules`, its place in `owners`."""
        owner = np.arange(len(self.modules))
        owner[list(self.hierarchy.parents)] = list(map(self.hierarchy.owner, self.hierarchy.parents))
        return owner

    def by_owner(self, values: Floats) -> Floats:
        """Totals along `owners` of figures along `modules`."""
        return sums(self.owner, values, len(self.owners)) if self.hierarchy.parents else values

    @cached_property
    def operations(self) -> list[int]:
        """The operations, without their variants and `when` entries."""
        return [module for module in sorted(self.hierarchy.parents) if self.hierarchy.base(module) == module]

    def by_operation(self, values: Floats) -> Floats:
        """Totals along `operations` of figures along `modules`."""
        return np.array([values[self.hierarchy.members(operation)].sum() for operation in self.operations])

    @property
    def order(self) -> int:
        return max(map(len, [*(self.flow.keys or ()), *self.times]), default=1)

    @cached_property
    def _number(self) -> Callable[[str], int]:
        return index_lookup(self.modules)

    def number(self, module: str) -> int:
        try:
            return self._number(module)
        except KeyError:
            raise InputError(f"there is no module {quote(module)}. {suggest(module, self.modules)}") from None

    @cached_property
    def _interface_numbers(self) -> dict[tuple[int, int], int]:
        return {pair: number for number, pair in enumerate(self.interfaces)}

    def interface(self, caller: int, callee: int) -> int:
        """The index in `interfaces` of the one that holds between two modules or operations; -1 if none does."""
        return self.hierarchy.interface(self._interface_numbers, caller, callee) if self.interfaces else -1

    def named(self, history: Sequence[int]) -> Names:
        """The names for module numbers, START_CODE and the number that stands for END."""
        size = len(self.modules)
        return tuple(START if m == START_CODE else END if m == size else self.modules[m] for m in history)

    def label(self, history: Sequence[int]) -> str:
        return f" {ARROW} ".join(self.named(history))

    def state_label(self, state: int) -> str:
        """A state of the chain: its history, and the values that it carries."""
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
        """Each history with its weights, by name."""
        weights = self.flow.weights
        targets, values = self.named(weights.indices.tolist()), weights.data.tolist()
        for row in range(weights.shape[0]):
            entries = slice(weights.indptr[row], weights.indptr[row + 1])
            yield self.named(self.flow.key(row)), dict(zip(targets[entries], values[entries], strict=True))

    def read_time(self, time: float | str, name: str = "at") -> float:
        """A time that the user asks about, such as `"8 h"`, in the model's unit."""
        return read_time(time, self.time_unit, self.unit_assumed, name)

    def with_source(self, source: Source | None) -> Architecture:
        """The same model, tied to what it was read from."""
        return replace(self, read_from=source, known_chain=self.chain)

    def with_arrays(
        self, laws: Laws, interfaces: Mapping[tuple[int, int], PerVisit] | None = None
    ) -> Architecture:
        """For the solvers: the same chain under other laws, or other laws of the same interfaces."""
        interfaces = self.interfaces if interfaces is None else interfaces
        return replace(self, laws=laws, interfaces=interfaces, known_chain=self.chain)

    def with_laws(self, laws: Mapping[str, Law], *, on_retry: bool = False) -> Architecture:
        """The same model with other laws for some modules, and for all that lies within them.

        With `on_retry`, each law also takes the place of `failure_on_retry`.
        """
        hierarchy, records = self.hierarchy, dict(self.records)
        named = {self.number(name): law for name, law in laws.items()}
        changes: dict[int, Law] = {}
        for module in sorted(named, key=lambda module: len(list(hierarchy.lineage(module)))):
            law, members = named[module], hierarchy.members(module)
            changes |= dict.fromkeys(members, law)
            retried = hierarchy.parents.get(module)
            retried = None if retried is None else hierarchy.inherited(retried, "failure_on_retry")
            for member in records.keys() & members:
                own = member == module
                records[member] = replace(records[member], law=law if own else None)
                if on_retry:  # None is the ordinary law, unless it would let an outer one through
                    again = law if own and retried and isinstance(law, PerVisit) else None
                    records[member] = replace(records[member], failure_on_retry=again)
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
        """The same model with these resources down."""
        gone = {("resource", name) for name in resources}
        return replace(
            self,
            resources={**self.resources, **dict.fromkeys(resources, Chance(0.0, 1.0))},
            formulas={key: e for key, e in self.formulas.items() if key not in gone},
            read_from=self.source and self.source.without(resources),
            known_chain=self.chain,
        )

    def with_parameters(self, parameters: Mapping[str, float | str]) -> Architecture:
        """The model read again with other values for some parameters."""
        for name in parameters:
            if name not in self.parameters or self.source is None:
                raise InputError(f"there is no parameter {quote(name)}. {suggest(name, self.parameters)}")
        return self.source.build(parameters) if self.source and parameters else self

    def for_use_case(self, name: str) -> Architecture:
        """The model of the runs of one use case."""
        case = self.use_cases[name]
        return replace(self, flow=case.flow, times=case.times, use_cases={}, notices=())

    def _content(self) -> tuple[object, ...]:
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
    """Refuse what a script passed in place of a model, most often its path."""
    if not isinstance(given, Architecture):
        raise InputError(
            f"an Architecture is needed, not {type(given).__name__}. Get one from load(path) or from_dict(data)."
        )
