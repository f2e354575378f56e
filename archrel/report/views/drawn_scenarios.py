"""`archrel simulate --scenarios` and the covering sets: how many scenarios there are, and each one's visits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from archrel.analysis.simulate.scenarios import Scenarios
from archrel.analysis.simulate.variable_cover import variables_by_module
from archrel.model.flow import ARROW, END, START
from archrel.report.blocks import Block, Column, Headline, Table
from archrel.report.document import Document
from archrel.report.numbers import counted
from archrel.traces.runs_out import quoted_name

_WIDTH = 80


def view(result: Scenarios) -> Document:
    lengths, joint = result.paths.lengths, f" {ARROW} "
    listed = (
        list(lines(result, joint)) if result.values else [joint.join(names) for names in result.scenarios]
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


def lines(result: Scenarios, joint: str) -> Iterator[str]:
    """Each scenario, as in `add pay[cart=huge]`: a visit shows what it reads, and what has changed on entry."""
    model, read = result.model, variables_by_module(result.model)
    reads = {
        model.modules[member]: {
            name for above in model.hierarchy.lineage(member) for name in read.get(above, ())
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
        yield joint.join(words or [START, END])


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
