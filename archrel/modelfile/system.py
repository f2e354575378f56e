"""Availability files: `load_system`, and `load_either` for commands that take both kinds of file."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from archrel.availability.rules import Rule
from archrel.availability.system import MAX_VALUE, Event, Outcome, System
from archrel.errors import InputError, quote, suggest
from archrel.expressions import NUMBER, RATE, BoundExpression, Expression, is_name
from archrel.expressions.syntax import COMPARISONS, Instruction
from archrel.files.io import StrPath, expect_path
from archrel.files.reader import HEADER_KEYS, Origin, Overrides, Reader, keyword
from archrel.files.yaml_tree import Node
from archrel.model.architecture import Architecture
from archrel.modelfile.derived_parameters import derived_parameter_text, read_derived_parameter
from archrel.modelfile.document import read_tree
from archrel.modelfile.keys import FLOW_KEYS, is_system

KEYS = (*HEADER_KEYS, "state", "events", "up", "rewards")
EVENT_KEYS = ("when", "rate", "then", "outcomes")
OUTCOME_KEYS = ("probability", "then")
MAX_VARIABLES = 1000  # under `state`

# The required keys, each with an example for messages.
_EXAMPLES = {
    "state": "state: {working: 2}",
    "events": "events: {failure: {when: working > 0, rate: 1e-4, then: {working: working - 1}}}",
    "up": "up: working >= 1",
}
_TRUTH = {"true": "1", "false": "0"}
_UNDEFINED = BoundExpression((math.nan,))  # the value of a rule that could not be read


def load_system(path: StrPath, *, parameters: Overrides | None = None) -> System:
    """Read and check an availability file.

    Parameters
    ----------
    path : str or path
        The YAML file.
    parameters : mapping of str to float or str, optional
        Values that replace those of the file's parameters.

    Returns
    -------
    System

    Examples
    --------
    >>> import archrel
    >>> system = archrel.load_system("models/k-out-of-n.yaml", parameters={"repair_time": "30 min"})
    >>> system.parameters["repair_time"], system.time_unit
    (0.5, 'h')
    """
    expect_path(path)
    reader = Reader(path)
    return _read(reader, reader.open(), parameters or {})


def load_either(path: StrPath, parameters: Overrides | None = None) -> Architecture | System:
    """Load an architecture or a system, whichever the file holds."""
    reader = Reader(path)
    root = reader.open()
    return (
        _read(reader, root, parameters or {})
        if is_system(root)
        else read_tree(reader, root, parameters or {})
    )


def _read(reader: Reader, root: Node, overrides: Overrides) -> System:
    """Build the system from a parsed file, or raise one InputError with every fault found."""
    origin = Origin.of(reader, root, overrides)
    with reader.faults.catching():
        system = _SystemReader(reader).read(root, overrides)
    reader.faults.check()
    return replace(system, rebuild=partial(origin.read_again, _read))


def _with_condition(expression: Expression, name: str, condition: Expression) -> Expression:
    """Replace `name` in the expression with 1 where the condition holds, and with 0 elsewhere."""
    test = (*condition.program, Instruction("number", "0"), Instruction("apply", "!=", 2))
    steps = (
        test if step.kind in ("name", "per") and step.text == name else (step,) for step in expression.program
    )
    return Expression(expression.text, tuple(step for some in steps for step in some))


class _SystemReader:
    def __init__(self, reader: Reader) -> None:
        self.reader, self.faults, self.scope = reader, reader.faults, reader.scope
        self.variables: dict[str, Node] = {}

    def read(self, root: Node, overrides: Overrides) -> System:
        reader, scope = self.reader, self.scope
        top = self._top(root)
        name = reader.header(top, overrides, partial(read_derived_parameter, reader))
        state = self._state(top["state"])
        events = []
        with self.faults.catching():
            for event, node in reader.mapping(top.get("events", Node({})), "events").items():
                with self.faults.catching():
                    events.append(self._event(event, node))
        up = self._rule(top.get("up", Node("1")), "up")
        rewards, condition = {}, top["up"] if "up" in top and up.text else Node("1")
        with self.faults.catching():
            for reward, node in reader.mapping(top.get("rewards", Node({})), "rewards").items():
                rewards[reward] = self._rule(node, f"rewards.{reward}", None, up=condition)
        unit = reader.settle_unit()
        return System(
            state,
            {
                key: Rule(
                    str(self.variables[key].value), BoundExpression((float(value),)), self.variables[key].line
                )
                for key, value in state.items()
            },
            tuple(events),
            up,
            name=name,
            time_unit=unit,
            unit_assumed=unit != scope.time_unit,
            notices=(*dict.fromkeys(reader.notices), *reader.unused_notices(overrides)),
            parameters={key: float(quantity.value) for key, quantity in scope.parameters.items()},
            definitions={
                key: reader.definitions[key].text
                if key in reader.definitions
                else derived_parameter_text(quantity, unit)
                for key, quantity in scope.parameters.items()
            },
            file=self.faults.file,
            rewards=rewards,
        )

    def _top(self, root: Node) -> dict[str, Node]:
        reader = self.reader
        if not isinstance(root.value, dict):
            reader.refuse(root, "", "this is not an availability file. Give it 'state', 'events' and 'up'.")
        reader.check_version(root)
        keys = set(map(keyword, root.value))
        if keys & {"modules", *FLOW_KEYS} and not keys & _EXAMPLES.keys():
            remedy = "Use 'archrel analyze', or feed it to a system's parameter as {architecture: FILE}."
            reader.refuse(root, "", f"this is an architecture, not an availability file. {remedy}")
        top = reader.fields(root, "", KEYS)
        for key, example in _EXAMPLES.items():
            if key not in top:
                reader.report(root, "", f"the key {quote(key)} is missing. Add it, as in '{example}'.")
        if "state" not in top:  # stop here, or every rule would be reported for unknown variables
            self.faults.check()
        return top

    def _state(self, section: Node) -> dict[str, int]:
        reader, state = self.reader, {}
        self.variables = reader.mapping(section, "state")
        if not 0 < len(self.variables) <= MAX_VARIABLES:
            problem = f"there are {len(self.variables):,} variables"
            reader.refuse(
                section, "state", f"{problem}. Give 1 to {MAX_VARIABLES:,}, as in '{_EXAMPLES['state']}'."
            )
        for name, node in self.variables.items():
            where = f"state.{name}"
            with self.faults.catching():
                if not is_name(name):
                    reader.refuse(node, where, "a variable's name takes letters, digits and _. Rename it.")
                if name in self.scope.parameters:
                    reader.refuse(node, where, f"{quote(name)} is a parameter too. Rename one of them.")
                text = reader.text(node, where)
                if text not in self.scope.parameters and text.lower() in _TRUTH:
                    node = Node(_TRUTH[text.lower()], node.line)
                state[name] = reader.whole_number(node, where, least=-MAX_VALUE)
                if state[name] > MAX_VALUE:
                    reader.refuse(node, where, f"{quote(text)} is out of range. Give {MAX_VALUE:,} or less.")
        return state

    def _event(self, name: str, node: Node) -> Event:
        reader, where = self.reader, f"events.{name}"
        fields = reader.fields(node, where, EVENT_KEYS)
        if "rate" not in fields:
            reader.report(node, where, "the event has no 'rate'. Add one, as in 'rate: 1e-4'.")
        if ("then" in fields) == ("outcomes" in fields):
            reader.report(node, where, "give one of 'then' and 'outcomes', to say what the event changes.")
        when = self._rule(fields["when"], f"{where}.when") if "when" in fields else None
        rate = self._rule(fields.get("rate", Node("0")), f"{where}.rate", RATE)
        if "outcomes" not in fields:
            outcomes = [Outcome(None, self._then(fields, where))]
        else:
            items = reader.sequence(fields["outcomes"], f"{where}.outcomes")
            outcomes = [self._outcome(item, f"{where}.outcomes") for item in items]
            if not items:
                reader.report(fields["outcomes"], f"{where}.outcomes", "the list is empty. Add an outcome.")
        return Event(name, when, rate, tuple(outcomes), fields.get("outcomes", node).line)

    def _outcome(self, node: Node, where: str) -> Outcome:
        fields = self.reader.fields(node, where, OUTCOME_KEYS)
        if "probability" not in fields:
            self.reader.report(node, where, "the outcome has no 'probability'. Add one.")
        chance = self._rule(fields.get("probability", Node("0")), f"{where}.probability")
        return Outcome(chance, self._then(fields, where))

    def _then(self, fields: dict[str, Node], where: str) -> dict[str, Rule]:
        updates = self.reader.mapping(fields.get("then", Node({})), f"{where}.then")
        for name, node in updates.items():
            if name not in self.variables:
                remedy = "Put a space after the colon." if ":" in name else suggest(name, self.variables)
                self.reader.report(
                    node, f"{where}.then", f"{quote(name)} is not a variable of 'state'. {remedy}"
                )
        return {
            name: self._rule(node, f"{where}.then.{name}")
            for name, node in updates.items()
            if name in self.variables
        }

    def _rule(self, node: Node, where: str, power: int | None = NUMBER, *, up: Node | None = None) -> Rule:
        """Read an expression of the state variables. An invalid one is reported, and evaluates to NaN.

        Its dimension must be this `power` of time, unless that is None. If `up` is given, the expression may
        use the name `up` for that condition.
        """
        with self.faults.catching(node.line, where):
            expression = self.reader.expression(node, where)
            if up is not None and "up" not in self.variables and "up" not in self.scope.parameters:
                expression = _with_condition(expression, "up", self.reader.expression(up, "up"))
            expression = self._with_booleans(expression)
            self._check_dimension(expression, node, where, power)
            try:
                return Rule(expression.text, self.scope.bind(expression, self.variables), node.line)
            except InputError:
                # Names and units are already checked, so a constant part must be undefined, such as 1/n with
                # n = 0. That is a fault only if a reachable state needs the rule: `when: n > 0` may guard it.
                return Rule(expression.text, self._bind_unevaluated(expression), node.line)
        return Rule("", _UNDEFINED, node.line)

    def _with_booleans(self, expression: Expression) -> Expression:
        """Replace `true` and `false` with 1 and 0, unless a variable or a parameter has that name."""

        def plain(step: Instruction) -> Instruction:
            is_declared = step.text in self.variables or step.text in self.scope.parameters
            truth = step.kind == "name" and not is_declared and step.text.lower() in _TRUTH
            return Instruction("number", _TRUTH[step.text.lower()]) if truth else step

        return Expression(expression.text, tuple(map(plain, expression.program)))

    def _bind_unevaluated(self, expression: Expression) -> BoundExpression:
        """Substitute the parameters without evaluating constant parts, so that an undefined one is kept."""
        return BoundExpression(
            tuple(
                (step.text, step.arity) if step.kind == "apply" else self._leaf(step)[0]
                for step in expression.program
            )
        )

    def _leaf(self, step: Instruction) -> tuple[str | float, float]:
        """Return a variable's name or a constant's value, and its dimension as a power of time."""
        if step.kind in ("name", "per") and step.text in self.variables:
            return step.text, NUMBER
        value, power = self.scope.leaf(step, self.variables)
        return float(value), power

    def _check_dimension(self, expression: Expression, node: Node, where: str, wanted: int | None) -> None:
        """Check the expression's dimension, which refuses `rate: 6 min`, for example.

        A time or a rate that is written without a unit is marked as depending on the file's `time_unit`.
        """
        bare = False

        # Each operand is its value, or text if that is not a known constant, and its power of time.
        def apply(name: str, parts: list[tuple[str | float, float]]) -> tuple[str | float, float]:
            nonlocal bare
            (first, a), (last, b) = parts[0], parts[-1]
            if name == "neg":
                return -first if isinstance(first, float) else "", a
            if name in ("*", "/", "sqrt"):
                return "", {"*": a + b, "/": a - b, "sqrt": a / 2}[name]
            if name == "^" and a:
                if isinstance(last, str):
                    raise InputError("a time or a rate is raised to a power that is not a number. Write one.")
                return "", a * last
            powers = {power for _, power in parts if power != NUMBER}
            if name in ("+", "-", "min", "max", "abs", *COMPARISONS):
                if len(powers) > 1:
                    raise InputError("a time and a rate are added or compared. Check the units.")
                bare |= bool(powers) and any(value != 0 and power == NUMBER for value, power in parts)
                return "", NUMBER if name in COMPARISONS or not powers else powers.pop()
            bare |= bool(powers)
            return "", NUMBER

        try:
            value, dimension = expression.fold(self._leaf, apply)
        except InputError as error:
            raise InputError(f"in {quote(expression.text)}, {error}") from None
        if wanted is not None and dimension not in (wanted, NUMBER):
            remedy = (
                "is not a rate. Write it as in 2/h, or as 1/(200 h) for a mean time of 200 h."
                if wanted == RATE
                else "has a unit of time, but a plain number is needed. Leave the unit out."
            )
            raise InputError(f"{quote(expression.text)} {remedy}")
        if bare or (wanted == RATE and dimension == NUMBER and value != 0):
            self.reader.mark_bare(node, where)
