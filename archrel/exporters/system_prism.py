"""A repairable system in the PRISM language: one guarded command for each outcome of an event."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from archrel.availability.states import StateSpace
from archrel.availability.system import Event, System
from archrel.errors import listing, printable, quote
from archrel.exporters.system_prism_terms import Translator

# Names that a variable or reward cannot keep: the keywords of PRISM and of Storm's dialect, and the names
# that this exporter makes up. A single capital, alone or followed by min or max, is an operator.
_RESERVED = re.compile(
    r"[A-Z](min|max)*|bool|ceil|clock|const|csg|ctmc|ctmdp|double|dtmc|false|filter|floor|formula|func|int|"
    r"(end)?(init|invariant|module|observables?|player|rewards|system)|global|label|log|lts|ma|max|mdp|min|mod|"
    r"nondeterministic|of|po(mdp|pta)|pow|prob|probabilistic|pta|rate|round|smg|stochastic|true|machine|"
    r"(v|part|reward)\d+"
)
_IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


def system_prism(system: System, space: StateSpace) -> tuple[str, list[str]]:
    """The PRISM text, and the notices for the user.

    PRISM needs each variable's range, which is taken from the reachable states in `space`.
    """
    names = {name: _identifier(name, f"v{index}") for index, name in enumerate(system.state)}
    translator = Translator(names, space.states)
    lines = ["module machine"]
    ranges = zip(system.state.items(), space.states.min(axis=0), space.states.max(axis=0), strict=True)
    for (name, initial), low, high in ranges:
        lines.append(
            f"  {names[name]} : [{low}..{max(high, low + 1)}] init {initial};{_note(name, names[name])}"
        )
    # Events that never happen are left out, since their rates may be undefined.
    for event in np.unique(space.event).tolist():
        lines += ["", *_commands(system.events[event], translator)]
    lines += ["endmodule", "", f'label "up" = {translator.term(system.up).test};']
    rewards = {name: _identifier(name, f"reward{index}") for index, name in enumerate(system.rewards)}
    for name, rule in system.rewards.items():
        lines += ["", f'rewards "{rewards[name]}"{_note(name, rewards[name])}']
        lines += [f"  true : {translator.term(rule).number};", "endrewards"]
    formulas = [f"formula {name} = {text};" for text, name in translator.formulas.items()]
    lines = [*_header(system, rewards), "ctmc", "", *formulas, *[""] * bool(formulas), *lines, ""]
    return "\n".join(lines), list(_reward_notices(space, rewards))


def _identifier(name: str, substitute: str) -> str:
    """The name itself if PRISM allows it, and else the substitute."""
    return name if _IDENTIFIER.fullmatch(name) and not _RESERVED.fullmatch(name) else substitute


def _note(name: str, identifier: str) -> str:
    """A PRISM comment with the user's name, if the identifier differs from it."""
    return "" if name == identifier else f" // {printable(name)}"


def _header(system: System, rewards: dict[str, str]) -> Iterator[str]:
    if system.name:
        yield f"// {printable(system.name)}"
    if system.time_unit:
        yield f"// Rates are per {system.time_unit}."
    yield '// Long-run availability: S=? [ "up" ]'
    if rewards:
        ask = f'R{{"{next(iter(rewards.values()))}"}}=?'
        yield f'// A reward in the long run, until failure and up to time 10: {ask} [ S ], [ F !"up" ], [ C<=10 ]'


def _reward_notices(space: StateSpace, rewards: dict[str, str]) -> Iterator[str]:
    for name, identifier in rewards.items():
        if name != identifier:
            yield f"The reward {quote(name)} is called {quote(identifier)}, since PRISM does not take its name."
    if negative := [name for name, column in zip(rewards, space.rewards.T, strict=True) if column.min() < 0]:
        yield (
            f"The reward {listing(negative)} is negative in some states, which a model checker may refuse or "
            "mishandle. Write gains and costs as two rewards."
        )


def _commands(event: Event, translator: Translator) -> Iterator[str]:
    yield f"  // {printable(event.name)}"
    when = [translator.term(event.when).test] if event.when else []
    rate = translator.term(event.rate)
    for outcome in event.outcomes:
        factors = [rate, *([translator.term(outcome.probability)] if outcome.probability else [])]
        if not outcome.then or not all(np.any(factor.values > 0) for factor in factors):
            continue
        # The guard excludes states where the rate is 0, since the update might leave its variable's range
        # there, which a model checker would report.
        guards = when + [f"({factor.number} > 0)" for factor in factors if not np.all(factor.values > 0)]
        product = " * ".join(factor.number for factor in factors)
        updates = [
            f"({translator.names[name]}' = {translator.term(rule).whole})"
            for name, rule in outcome.then.items()
        ]
        yield f"  [] {' & '.join(guards) or 'true'} -> {product} : {' & '.join(updates)};"
