"""Reads the key `scenarios` of a model file, which gives control flow and times from a design.

Each scenario is a sequence diagram or a table of transition counts. The expected counts of the scenarios are
weighted by the operational profile and summed, which gives one Markov chain.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from archrel.design.expected import NEGLIGIBLE_SHARE, ExpectedCounts, expect
from archrel.design.profile import use_case_probabilities
from archrel.design.readers.documents import choose, indices_named, sequence_entries
from archrel.design.readers.drawn import DiagramEntry, Ref, cite, fold_name, walk
from archrel.design.readers.resolve import ChosenDiagram, Resolver
from archrel.errors import InputError, listing, quote, suggest
from archrel.expressions import TIME
from archrel.files.encodings import check_encoding
from archrel.files.reader import Reader, keyword
from archrel.files.yaml_tree import Node
from archrel.model.architecture import Names
from archrel.model.draft import Draft
from archrel.model.flow import ARROW, START
from archrel.modelfile.profile import read_profile
from archrel.modelfile.scenario_counts import read_counts

_JUMP = (
    "the sender does not hold control and no open call leads back to it, so control is taken to pass "
    "straight to it."
)
_LOST_TIME = (
    "this reply comes after its caller went on to another call, where the return was counted, so its time is "
    "not used. Give the module a 'time'."
)
_FILE_KEYS = ("path", "diagram", "encoding")


def read_scenarios(reader: Reader, top: Mapping[str, Node]) -> Draft:
    """The draft of a model with the scenarios' transitions and times. `top` has the file's top-level keys."""
    written = reader.mapping(top["scenarios"], "scenarios")
    if not written:
        reader.refuse(top["scenarios"], "scenarios", "there is none. List them, as in 'buy: buy.puml'.")
    modules = reader.mapping(top.get("modules", Node({})), "modules")
    faults, order = len(reader.faults.found), 1
    with reader.faults.catching():
        order = reader.whole_number(top["order"], "order", least=1) if "order" in top else 1
    comparisons = read_profile(reader, top["profile"]) if "profile" in top else None

    diagrams: dict[str, ChosenDiagram | None] = {}
    runs: dict[str, ExpectedCounts] = {}
    counted: list[str] = []  # the modules of the scenarios that are given as counts
    for name, node in written.items():
        where = f"scenarios.{name}"
        with reader.faults.catching(node.line, where):
            fields = _fields(reader, node, where, (*_FILE_KEYS, "counts"))
            if "counts" not in fields:
                diagrams[name] = _diagram(reader, name, fields, where)
            elif order > 1:
                reader.refuse(node, where, f"counts cannot give order {order}. Draw it, or set 'order: 1'.")
            else:
                diagrams[name] = None
                runs[name], names = read_counts(reader, fields["counts"], f"{where}.counts")
                counted += names
    resolver = Resolver(reader, diagrams, modules)
    for name, chosen in diagrams.items():
        if chosen:
            with reader.faults.catching(written[name].line, f"scenarios.{name}"):
                runs[name] = expect(resolver.steps(chosen), order)
                for location in runs[name].jumps:
                    resolver.assume(_JUMP, location)
                for location in runs[name].lost_times:
                    resolver.assume(_LOST_TIME, location)
    reader.notices += resolver.notices()
    if "structure" in top:
        with reader.faults.catching(top["structure"].line, "structure"):
            _check_structure(reader, top["structure"], resolver)
    if len(reader.faults.found) > faults or len(runs) < len(written):
        reader.faults.check()

    stated = None if comparisons is None else use_case_probabilities(comparisons)
    shares = _shares(reader, top, stated, resolver.referred)
    names = [*resolver.modules, *counted]
    if not names:
        reader.refuse(
            top["scenarios"], "scenarios", "no message reaches a module. Draw some as participants."
        )
    return _pool(
        names, {name: (share, runs[name]) for name, share in shares.items()}, _VisitTimes(reader, top)
    )


def _fields(reader: Reader, node: Node, where: str, known: Sequence[str]) -> dict[str, Node]:
    """The keys of a scenario or of `structure`. A single value is short for `{path: VALUE}`."""
    fields = reader.fields(node, where, known) if isinstance(node.value, dict) else {"path": node}
    if ("path" in fields) == ("counts" in fields) or ("counts" in fields and len(fields) > 1):
        other = ", or {counts: {START -> a: 1, a -> END: 1}}" * ("counts" in known)
        reader.refuse(node, where, f"give a file's path, {{path: FILE, diagram: TITLE}}{other}.")
    return fields


def _file(reader: Reader, fields: Mapping[str, Node], where: str) -> tuple[Path, str | None, str | None]:
    """Return the file's path, the title or number of the wanted diagram, and the file's encoding."""
    wanted = reader.text(fields["diagram"], f"{where}.diagram") if "diagram" in fields else None
    encoding = None
    if "encoding" in fields:
        with reader.locating(fields["encoding"], where):
            encoding = check_encoding(reader.text(fields["encoding"], f"{where}.encoding"))
    return reader.path(fields["path"], where), wanted, encoding


def _diagram(reader: Reader, name: str, fields: Mapping[str, Node], where: str) -> ChosenDiagram:
    """The diagram of the scenario `name`.

    If the file has several and the key `diagram` chooses none, the one that is named like the scenario is
    used, or else the only one that no other refers to.
    """
    path, wanted, encoding = _file(reader, fields, where)

    def read() -> tuple[list[DiagramEntry], list[str]]:
        notices: list[str] = []
        return sequence_entries(path, notices, encoding), notices

    entries, notices = reader.cached(("diagrams", os.path.normpath(path), encoding), read)
    reader.notices += notices
    if wanted is None and len(entries) > 1:
        likely = indices_named(entries, name) or _outermost(entries)
        if len(likely) == 1:
            entry = entries[likely[0]]
            reader.notices.append(
                f"{where}: of the {len(entries)} diagrams in {entry.location.file}, "
                f"{quote(next(iter(entry.names), ''))} (line {entry.location.line}) is used. "
                "The key 'diagram' chooses another."
            )
            return ChosenDiagram(entry, entries)
    return ChosenDiagram(entries[choose(entries, wanted)], entries)


def _outermost(entries: Sequence[DiagramEntry]) -> list[int]:
    """The indices of the diagrams that no other one refers to, or [] if any diagram cannot be read."""
    with suppress(InputError):
        refs = [item for entry in entries for item in walk(entry.read().body) if isinstance(item, Ref)]
        keys, names = {ref.target for ref in refs if ref.target}, {fold_name(ref.name) for ref in refs}
        return [
            index
            for index, entry in enumerate(entries)
            if entry.key not in keys and names.isdisjoint(map(fold_name, entry.names))
        ]
    return []


def _shares(
    reader: Reader, top: Mapping[str, Node], stated: Mapping[str, float] | None, referred: set[str]
) -> Mapping[str, float]:
    """The probability of each use case that runs. `stated` is from the profile, or None if there is none.

    Without a profile the scenarios are equally likely. Those in `referred` are then left out, because a ref
    makes them part of another scenario.
    """
    written = reader.mapping(top["scenarios"], "scenarios")
    top_level = [name for name in written if name not in referred]
    if stated is None:
        if len(written) > 1:
            reader.notices.append(
                f"There is no profile, so the runs are shared equally by {listing(top_level)}."
            )
        return dict.fromkeys(top_level, 1 / len(top_level))
    if unknown := [name for name in stated if name not in written]:
        for name in unknown:
            hint = suggest(name, written)
            remedy = hint if hint.endswith("?") else "Add it under 'scenarios'."
            reader.report(top["profile"], "profile", f"the use case {quote(name)} has no scenario. {remedy}")
        reader.faults.check()
    if unweighted := [name for name in top_level if stated.get(name, 0) <= NEGLIGIBLE_SHARE]:
        reader.notices.append(f"The profile gives no weight to {listing(unweighted)}: taken never to run.")
    return {name: share for name, share in stated.items() if share > NEGLIGIBLE_SHARE}


def _check_structure(reader: Reader, node: Node, resolver: Resolver) -> None:
    """Add a notice for messages between modules that the class or component diagram does not relate."""
    from archrel.design.readers.structure import read_structure

    path, wanted, encoding = _file(reader, _fields(reader, node, "structure", _FILE_KEYS), "structure")
    structure = reader.cached(
        ("structure", path, wanted, encoding), lambda: read_structure(path, wanted, encoding)
    )
    reader.notices += structure.notices
    parts = {module: structure.parts(names) for module, names in resolver.labels.items()}
    reported = set()
    for (sender, receiver), locations in resolver.calls.items():
        if (receiver, sender) not in reported and not structure.joins(parts[sender], parts[receiver]):
            reported.add((sender, receiver))
            absent = [module for module in (sender, receiver) if not parts[module]]
            reader.notices.append(
                f"{cite(locations)}: the message {quote(f'{sender} {ARROW} {receiver}')} follows no relation in "
                f"{os.path.normpath(path)}{f', which does not draw {listing(absent)}' if absent else ''}."
            )


class _VisitTimes:
    """Computes the mean time of a visit from the times on messages.

    A visit whose message has no time takes the module's `time`, or else the mean of the module's timed
    visits.
    """

    def __init__(self, reader: Reader, top: Mapping[str, Node]) -> None:
        self.reader = reader
        self.default: dict[str, float] = {}  # each module's `time` in the model file
        self.guessed: dict[str, None] = {}  # the modules for which the mean had to be used
        # Errors in these keys are ignored here, because they are reported when the modules are read.
        for name, module in _entries(top.get("modules")).items():
            for key, node in _entries(module).items():
                if keyword(key) == "time":
                    with suppress(InputError):
                        self.default[name] = reader.number(node, f"modules.{name}.time", TIME)
        # The histories whose time is given under `times`, which takes precedence over the diagrams.
        self.overridden = {tuple(map(str.strip, key.split(ARROW))) for key in _entries(top.get("times"))}

    def of(self, run: ExpectedCounts, means: Mapping[str, float]) -> dict[Names, float]:
        """The mean time of the visit that ends each history, for the modules that have timed messages.

        `means` has the mean time of each such module's timed visits, over all the scenarios.
        """
        visits: dict[Names, float] = {history: sum(row.values()) for history, row in run.rows.items()}
        times = {}
        for history, count in visits.items():
            module = history[-1]
            if module not in means or any(history[-len(key) :] == key for key in self.overridden):
                continue
            untimed = count - run.timed.get(history, 0.0)
            if untimed < 1e-12 * count:
                untimed = 0.0
            elif module not in self.default:
                self.guessed[module] = None
            times[history] = (
                run.time.get(history, 0.0) + untimed * self.default.get(module, means[module])
            ) / count
        return times


def _entries(node: Node | None) -> dict[str, Node]:
    """The node's mapping, or an empty one if it is missing or is not a mapping."""
    return node.value if node and isinstance(node.value, dict) else {}


def _mean_times(run: ExpectedCounts) -> dict[str, float]:
    """The mean time of each module, over the visits for which a message gives a time."""
    visits: dict[str, float] = defaultdict(float)
    time: dict[str, float] = defaultdict(float)
    for history, count in run.timed.items():
        visits[history[-1]] += count
        time[history[-1]] += run.time[history]
    return {module: time[module] / count for module, count in visits.items()}


def _pool(
    modules: Sequence[str], cases: Mapping[str, tuple[float, ExpectedCounts]], times: _VisitTimes
) -> Draft:
    """Combine the use cases, each given as (probability, counts), into the draft of one model.

    The counts are summed before the rows are normalised. That makes the model's expected visits equal the
    weighted mean of those of the use cases.
    """
    pooled = ExpectedCounts()
    for share, run in cases.values():
        pooled.add(run, share)
    means = _mean_times(pooled)

    def draft_of(run: ExpectedCounts) -> Draft:
        rows = dict(run.rows)
        return Draft(start=rows.pop((START,)), rows=rows, times=times.of(run, means))

    draft = draft_of(pooled)
    for module in modules:
        draft.update(module, time=means.get(module))
    draft.use_cases = {name: (share, draft_of(run)) for name, (share, run) in cases.items()}
    if times.guessed:
        times.reader.notices.append(
            f"Only some visits to {listing(times.guessed)} have a time, so the others, returns too, take the "
            "mean of those. To set theirs, give the module a 'time'."
        )
    return draft
