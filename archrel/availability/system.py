"""A repairable system: integer variables, the events that change them, and when it is up."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from archrel.availability.rules import Rule
from archrel.errors import InputError, quote, suggest
from archrel.model.times import read_time

MAX_VALUE = 1_000_000_000  # the limit on the absolute value of a variable


@dataclass(frozen=True)
class Outcome:
    """One possible result of an event."""

    probability: Rule | None  # None if the event has a single `then` in place of a list of outcomes
    then: Mapping[str, Rule]  # the new value of each variable that it sets


@dataclass(frozen=True)
class Event:
    """Something that happens at `rate` in the states where `when` holds, and then has one of its outcomes."""

    name: str
    when: Rule | None  # None if the event can happen in every state
    rate: Rule
    outcomes: tuple[Outcome, ...]
    line: int | None = None


@dataclass(frozen=True, eq=False, repr=False)
class System:
    """A repairable system, as read and checked by `load_system`.

    Attributes
    ----------
    name : str or None
        The name that the file gives.
    time_unit : str or None
        The unit of its times and rates.
    parameters : mapping of str to float
        The value of each parameter.
    state : mapping of str to int
        Each variable's initial value.
    notices : tuple of str
        What was assumed in reading the file.

    Examples
    --------
    >>> import archrel
    >>> archrel.load_system("models/k-out-of-n.yaml")
    <System 'k out of n with repair': 1 variable, 2 events>
    """

    state: Mapping[str, int]  # each variable's initial value
    declared: Mapping[str, Rule]  # each variable's initial value, as the file wrote it
    events: tuple[Event, ...]
    up: Rule
    name: str | None = None
    time_unit: str | None = None
    unit_assumed: bool = False  # True if the user named no time unit, as every rate came with its own
    notices: tuple[str, ...] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    # Each parameter's definition as text, for export. A value taken from another file is written as a number.
    definitions: Mapping[str, str] = field(default_factory=dict)
    file: str | None = None
    # Reads the system again with other values for some parameters.
    rebuild: Callable[[Mapping[str, float | str]], System] | None = None
    rewards: Mapping[str, Rule] = field(default_factory=dict)  # what each reward earns per unit of time

    def with_parameters(self, parameters: Mapping[str, float | str]) -> System:
        """The system read again with other values for some parameters.

        Parameters
        ----------
        parameters : mapping of str to float or str
            New values, as numbers or as the file would write them.

        Returns
        -------
        System

        Examples
        --------
        >>> import archrel
        >>> archrel.load_system("models/k-out-of-n.yaml").with_parameters({"n": 5}).state
        {'working': 5}
        """
        for name in parameters:
            if name not in self.parameters or self.rebuild is None:
                raise InputError(f"there is no parameter {quote(name)}. {suggest(name, self.parameters)}")
        return self.rebuild(parameters) if self.rebuild and parameters else self

    def read_time(self, time: float | str, name: str = "at") -> float:
        """A time that the user asks about, such as `"8 h"`, in the system's unit."""
        return read_time(time, self.time_unit, self.unit_assumed, name)

    def label(self, values: Iterable[float]) -> str:
        """The text that names a state, such as `working=2, job=0`."""
        return ", ".join(f"{name}={int(value)}" for name, value in zip(self.state, values, strict=True))

    def __repr__(self) -> str:
        name = f" {quote(self.name)}" if self.name else ""
        counts = (("variable", len(self.state)), ("event", len(self.events)))
        return (
            f"<System{name}: {', '.join(f'{count:,} {noun}' + 's' * (count != 1) for noun, count in counts)}>"
        )
