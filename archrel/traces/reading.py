"""`read_runs`, the entry point that reads files of traces, event logs or text into `Runs`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from archrel.arguments import argument
from archrel.errors import MAX_FAULTS, Fault, InputError, bad_argument, listing, quote
from archrel.files.io import StrPath
from archrel.traces.engine.cluster import read_on_cluster
from archrel.traces.engine.local import read_locally
from archrel.traces.findings import Findings, Odd, alike_names
from archrel.traces.jobs import find_sources
from archrel.traces.readers.content import SideOutput
from archrel.traces.runs import Runs, merge, reweighted
from archrel.traces.settings import Settings, Words, read_settings
from archrel.traces.sources import Source
from archrel.traces.trees import CallTrees, merge_trees

if TYPE_CHECKING:
    from archrel.traces.assembly.walk import PartitionResult
    from archrel.traces.engine.stages import Assembler


def read_runs(
    paths: StrPath | Iterable[StrPath],
    *,
    by: str = "service",
    any_error: bool = False,
    rename: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
    outcome: str | None = None,
    error_status: Words = None,
    keep_probes: bool = False,
    only: Words = None,
    exclude: Words = None,
    encoding: str | None = None,
    calls: bool = False,
    scheduler: str | None = None,
) -> Runs:
    """Read the runs in traces, span tables, event logs or text.

    Parameters
    ----------
    paths : path or list of paths
        Files, folders or archives; "-" is standard input. The content tells the format.
    by : {"service", "operation"}
        What a module is.
    any_error : bool
        Fail a run at its first error, handled or not.
    rename : mapping, optional
        From a regular expression for a whole service, operation or activity to its new name.
    columns : mapping, optional
        From a role, such as "case", to a table's column.
    outcome : {"root", "calls", "end-to-end"}, optional
        What decides whether a run failed: its root span, the root's calls, or also the work that outlives its
        caller. By default the root, unless it is no server span and never shows an error.
    error_status : str or list of str, optional
        Further statuses that mean failure, such as "REJECTED", "429" or "4xx".
    keep_probes : bool
        Keep health probes.
    only, exclude : str or list of str, optional
        Regular expressions that are searched for in the root's `service:operation`.
    encoding : str, optional
        The code page of text that is not UTF-8.
    calls : bool
        Build the call trees in the same pass. Without it, `learn(runs, calls=True)` has to read input of over a
        million spans again.
    scheduler : str, optional
        The address of a Dask cluster whose workers can open the same paths.

    Returns
    -------
    Runs

    Examples
    --------
    >>> import archrel
    >>> archrel.read_runs("models/shop-traces.jsonl.gz")
    <Runs: 500 runs, 28 failed, 5 modules>
    """
    settings = read_settings(
        by,
        any_error,
        rename,
        columns,
        outcome=outcome,
        error_status=error_status,
        keep_probes=keep_probes,
        only=only,
        exclude=exclude,
        encoding=encoding,
    )
    given = (
        [paths] if isinstance(paths, str | os.PathLike) or not isinstance(paths, Iterable) else list(paths)
    )
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError(f"{quote(paths)} names no files. Give a path, or a list of paths.")
    if calls:
        _check_calls(settings)
    findings = Findings()
    trace_input = _TraceInput(find_sources(given, findings), settings, scheduler)
    side_output, assembled = trace_input.run(findings, calls)
    for part_findings in (side_output.findings, *(part.findings for part in assembled)):
        findings.update(part_findings)
    parts = [part.runs for part in assembled if part.runs is not None]
    texts = _text_runs(side_output, findings, beside_spans=bool(parts) or Odd.UNSELECTED in findings.counts)
    parts += [runs for text in texts if (runs := _selected(text, settings, findings)) is not None]
    _check(side_output.faults)
    if not parts:
        _refuse_empty(given, side_output, findings)
    runs = merge(parts)
    _remark(runs, settings, findings)
    return replace(runs, notices=tuple(findings.notices()), origins=findings.origins, call_trees=trace_input)


@dataclass
class _TraceInput:
    """The input of one `read_runs` call. Calling this object returns its call trees.

    Building the trees takes time, so unless `calls=True` asked for them it is put off until that call. They
    are then built from the spans kept in memory, or by reading the files again.
    """

    sources: Sequence[Source]
    settings: Settings
    scheduler: str | None
    kept: Assembler | None = None  # holds the spans, if they are few enough to keep in memory
    trees: CallTrees | None = None
    count: int | None = None  # the number of runs first read, to notice files that change later

    def run(self, findings: Findings, calls: bool) -> tuple[SideOutput, list[PartitionResult]]:
        """Decode all sources and assemble their spans. With `calls`, build the call trees too."""
        from archrel.traces.engine.stages import Assembler  # imported late because it loads SciPy

        with (
            read_locally(self.sources, self.settings)
            if self.scheduler is None
            else read_on_cluster(self.sources, self.settings, self.scheduler)
        ) as (side_output, store):
            if side_output.faults:
                return side_output, []
            assembler = Assembler.prepare(store, self.settings, findings)
            assembled = assembler(calls)
            if calls:
                self._take_trees(assembled)
            elif small := store.in_memory():
                self.kept = replace(assembler, store=small)
        count = sum(len(part.runs) for part in assembled if part.runs is not None)
        if self.count not in (None, count):
            self.trees = None
            raise InputError(f"the traces have changed since they were read. {_READ_WITH_CALLS}")
        self.count = count
        return side_output, assembled

    def _take_trees(self, assembled: list[PartitionResult]) -> None:
        parts = [part.trees for part in assembled if part.trees is not None]
        self.trees, self.kept, self.sources = merge_trees(parts) if parts else None, None, ()

    def __call__(self) -> CallTrees | None:
        _check_calls(self.settings)
        if self.kept:
            self._take_trees(self.kept(calls=True))
        elif self.sources:
            if any(source.is_pipe for source in self.sources):
                raise InputError(
                    f"the traces came through a pipe, and were too many to keep. {_READ_WITH_CALLS}"
                )
            _check(self.run(Findings(), calls=True)[0].faults)
        return self.trees


_READ_WITH_CALLS = "Read them with read_runs(paths, calls=True)."


def _check_calls(settings: Settings) -> None:
    if settings.any_error:
        raise bad_argument("any_error", "a model of calls learns which errors are handled. Leave it out.")


def _selected(runs: Runs, settings: Settings, findings: Findings) -> Runs | None:
    """Apply `only` and `exclude` to runs from text, by their first module. None if no run is left."""
    if not (settings.only or settings.exclude):
        return runs
    kept = np.array([settings.selects(name) for name in runs.modules])[
        runs.codes[runs.ends + 1 - runs.lengths]
    ]
    findings.add(Odd.UNSELECTED, runs.weights[~kept].sum())
    return reweighted(runs, runs.weights * kept) if kept.any() else None


def _refuse_empty(given: Sequence[StrPath], side_output: SideOutput, findings: Findings) -> None:
    """Raise an error that says why the input gave no runs."""
    if count := findings.counts[Odd.UNSELECTED]:
        roots = sorted(findings.examples[Odd.UNSELECTED])
        raise InputError(
            f"{argument('only')} and {argument('exclude')} leave none of the {count:,} runs. They are searched "
            f"for in the root's service:operation{f', such as {listing(roots)}' if roots else ''}."
        )
    if count := findings.counts[Odd.PROBES]:
        raise InputError(
            f"all {count:,} runs are health probes. To keep them, add {argument('keep_probes', True)}."
        )
    _check(
        [Fault(f"there are no traces or runs in {listing(map(os.fspath, given))}."), *side_output.skipped[:5]]
    )


def _remark(runs: Runs, settings: Settings, findings: Findings) -> None:
    """Add the notices that can be decided only once all runs are known."""
    for pattern, _ in settings.rename:
        if pattern.pattern not in findings.rules_used:
            findings.remarks.add(
                f"The rename rule {quote(pattern.pattern)} matches no whole name, so it did nothing."
            )
    if settings.any_error:
        findings.remarks.add("Every error was taken to fail its run, also where the root span succeeded.")
    if runs.sampling is not None and np.ptp(runs.sampling) > 0:
        findings.remarks.add(
            f"Runs that state a sampling weight: {runs.weights[runs.sampling != 1].sum():,}; estimates are "
            f"weighted. The {len(runs):,} runs stand for {runs.weights @ runs.sampling:,.0f}, and count as "
            f"evidence for {runs.effective.sum():,.1f} (the effective sample size)."
        )
    alike = alike_names(runs.modules)
    findings.add(Odd.ALIKE, len(alike), alike[:3])


def _text_runs(side_output: SideOutput, findings: Findings, beside_spans: bool) -> list[Runs]:
    """The runs from text files that are to be used.

    Text files that the user named always count. Those found in a folder or an archive count only if the input
    has no spans, since almost any text can be parsed as runs.
    """
    if beside_spans and side_output.runs:
        findings.remarks.add("Text with one run a line was read together with traces.")
    if beside_spans or side_output.faults:
        findings.add(Odd.UNRELATED, len(side_output.tentative_files), side_output.tentative_files)
        return side_output.runs
    _check(side_output.tentative_faults)
    findings.update(side_output.tentative_findings)
    findings.add(Odd.FOUND_TEXT, len(side_output.tentative_files), side_output.tentative_files)
    return side_output.runs + side_output.tentative_runs


def _check(faults: list[Fault]) -> None:
    """Raise the faults, if there are any, as one error."""
    if len(faults) > MAX_FAULTS:
        faults = [
            *faults[:MAX_FAULTS],
            Fault(f"stopped after {MAX_FAULTS} faults. Mend these and try again."),
        ]
    if faults:
        raise InputError(dict.fromkeys(faults))
