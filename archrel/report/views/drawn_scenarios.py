"""The report of test scenarios, random or covering: how many there are, and the visits of each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from archrel.analysis.simulate.scenarios import Scenarios
from archrel.analysis.simulate.variable_cover import variables_by_module
from archrel.model.flow import ARROW, END, START
from archrel.report.blocks import Block, Column, Headline, Table
from archrel.report.document import Document
from archrel.report.numbers import counted
from archrel.traces.runs_out import quoted_name

_WIDTH = 80  # the limit on the characters of a scenario in the table


def view(result: Scenarios) -> Document:
    lengths, separator = result.paths.lengths, f" {ARROW} "
    listed = (
        list(lines(result, separator))
        if result.values
        else [separator.join(names) for names in result.scenarios]
    )
    columns = [Column("visits", "Visits", lengths), Column("scenario", "Scenario", listed, _shortened)]
    detail = f"{counted(int(lengths.sum()), 'visit')}; {_coverage(result)}"
    blocks: list[Block] = [
        Headline("Test scenarios", f"{len(lengths):,}", detail),
        Table("scenarios", "", columns, most=10),
    ]
    if missed := result.unreachable:
        columns = [
            Column("module", "Module", [one.module for one in missed]),
            Column("values", "Values", [_assignments(one.values) for one in missed]),
        ]
        blocks.append(Table("unreachable", "Combinations that no run can reach", columns))
    return Document(result.model.name or "Test scenarios", blocks)


def lines(result: Scenarios, separator: str) -> Iterator[str]:
    """Each scenario as one line of visits, such as `add pay[cart=huge]`.

    A visit shows the variables that its module reads, and those that have changed since the previous visit.
    """
    model, read = result.model, variables_by_module(result.model)
    reads = {
        model.modules[member]: {
            name for ancestor in model.hierarchy.lineage(member) for name in read.get(ancestor, ())
        }
        for module in read
        for member in model.hierarchy.members(module)
    }
    for names, values in zip(result.scenarios, result.values or (), strict=True):
        words, before = [], dict[str, str]()
        for name, now in zip(names, values, strict=True):
            shown = {key: c for key, c in now.items() if c != before.get(key) or key in reads.get(name, ())}
            words.append(quoted_name(name) + (f"[{_assignments(shown)}]" if shown else ""))
            before = dict(now)
        yield separator.join(words or [START, END])


def _coverage(result: Scenarios) -> str:
    if result.method == "profile":
        return f"from the usage profile, seed {result.seed}"
    if result.method == "cover":
        return "every transition and call is taken" if result.model.has_calls else "every transition is taken"
    covered, missed = len(result.covered or ()), len(result.unreachable or ())
    return f"all {covered:,} reachable combinations are covered" + (
        f", of {covered + missed:,}" if missed else ""
    )


def _assignments(values: Mapping[str, str]) -> str:
    return ",".join(f"{quoted_name(name)}={quoted_name(value)}" for name, value in values.items())


def _shortened(text: str) -> str:
    return text if len(text) <= _WIDTH else text[: _WIDTH - 3] + "..."
