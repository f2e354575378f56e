"""The report of `archrel scan`: the most complex modules, and the interfaces with the most call sites."""

from __future__ import annotations

from archrel.report.blocks import Bars, Column, Headline, Table
from archrel.report.document import Document
from archrel.report.numbers import counted
from archrel.source.scanning import Scan


def view(result: Scan) -> Document:
    modules = sorted(result.modules.items(), key=lambda row: -row[1].complexity)
    interfaces = sorted(result.interfaces.items(), key=lambda row: (-row[1].call_sites, -row[1].arguments))
    names, complexities = [name for name, _ in modules], [module.complexity for _, module in modules]
    lines = [module.lines for _, module in modules]
    unresolved = f"{result.unresolved_calls:,} of {counted(result.call_sites, 'call')} not resolved"
    module_columns = [
        Column("module", "Module", names),
        Column("lines", "Lines", lines),
        Column("complexity", "Complexity", complexities),
    ]
    interface_columns = [
        Column("interface", "Interface", [name for name, _ in interfaces]),
        Column("call_sites", "Call sites", [interface.call_sites for _, interface in interfaces]),
        Column("arguments", "Arguments", [interface.arguments for _, interface in interfaces]),
    ]
    return Document(
        "Modules and interfaces in the source",
        [
            Headline("Modules", f"{len(modules):,}", f"{counted(sum(lines), 'line')} of code"),
            Headline("Interfaces", f"{len(interfaces):,}", unresolved),
            Table("modules", "Modules, most complex first", module_columns, most=15),
            Table(
                "interfaces",
                "Interfaces, most call sites first",
                interface_columns,
                most=15,
                terminal=bool(interfaces),
            ),
            Bars("Cyclomatic complexity", "Decisions and functions", names[:25], complexities[:25]),
        ],
        {"Method": "Static analysis: a call counts once for each place where it is written."},
    )
