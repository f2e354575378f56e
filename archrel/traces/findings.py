"""Counts the irregularities met in the input, and words them as notices for the user.

Each part of the input is counted on its own, and the counts are added before the notices are written.
"""

from __future__ import annotations

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, SupportsInt

from archrel.arguments import argument
from archrel.errors import quote

_EXAMPLES = 3  # the most examples that one notice shows
_MAX_REMARKS = 12  # the most free-text notices that are shown
POD_RULE = r"(.+)-[0-9a-z]{6,10}-[0-9a-z]{5}"  # a Kubernetes pod's name; the group is its deployment


class NoticeKind(Enum):
    """A kind of irregularity. Its value is the two halves of a notice: what was counted, and what was done.

    The second half is a function if it names an argument, because the spelling of an argument (flag, Python
    or YAML) is known only when the notice is shown.
    """

    def __reduce_ex__(self, protocol: object) -> Any:
        return getattr, (type(self), self.name)  # pickled by name, as the value may hold a lambda


class Odd(NoticeKind):
    """The irregularities that the assembly and most readers share. A reader may define further kinds."""

    UNRELATED = "Files that hold no traces", "skipped"
    FOUND_TEXT = "Text files found in a folder or an archive", "read as one run a line"
    NAMED_TWICE = "Files named more than once", "read once"
    CUT_OFF = "Files whose last line is cut off", "that line was skipped"
    OTHER_LINES = "Lines or documents that hold no spans, such as logs and metrics", "skipped"
    SEVERAL_FILES = "Traces found in more than one file", "each was joined into one run"
    REPEATED = "Spans or events that were given again", "counted once"
    SHARED_ID = "Client and server spans that share an id", "the server span was placed under the client span"
    REUSED_ID = (
        "Different spans that repeat an id",
        "all were kept, and children went to the one they began in",
    )
    NO_ROOT = "Traces with no root span", "their topmost spans stand in, also for the outcome"
    SEVERAL_ROOTS = "Traces with several root spans", "walked in order of time, as one run"
    ORPHANS = "Orphan spans, whose parent is missing", "placed under the root span"
    CYCLES = "Spans that are their own ancestor", "taken as orphans"
    OUTSIDE = "Child spans outside their parent's time", "kept, with the parent's own time never below 0"
    PARALLEL = (
        "Child spans that run in parallel with an earlier one",
        "taken in turn, so a run's time adds them up",
    )
    BACKWARDS = "Spans or events that end before they start", "taken to take no time"
    UNTIMED = "Spans or events with no timestamps", "taken in the order written, and left out of the times"
    ENDLESS = "Spans with no end time", "left out of the times"
    GAPS = "Events with no end time", "each lasts until the next event of its case"
    NO_OUTCOME = (
        "Files that mark no failures",
        lambda: (
            "every run in them was taken as a success. "
            f"Name a table's status with {argument('columns', 'NAME', key='status')}, "
            "or end a failed line of text with !failed"
        ),
    )
    ODD_STATUS = (
        "Spans or events with a status that is not known",
        lambda: f"taken as no error. If one means failure, name it with {argument('error_status')}",
    )
    ANSWERS = (
        "Spans marked as errors for a 4xx status or its like in gRPC",
        lambda: (
            f"taken as answers, not failures. To count one, add {argument('error_status', '429')} or the like"
        ),
    )
    WRAPPERS = (
        "Runs whose root span shows no error, although a call of it failed for good",
        lambda: (
            "taken as failed, since that root is no server span and never shows one. "
            f"To go by the root, add {argument('outcome', 'root')}"
        ),
    )
    SILENT_ROOTS = (
        "Runs whose root is no server span and shows no error, although a call of it failed for good",
        lambda: (
            "taken as successes, since such a root does show an error elsewhere. "
            f"To go by its calls, add {argument('outcome', 'calls')}"
        ),
    )
    BACKGROUND = (
        "Errors that came after their caller had ended",
        lambda: f"not handled, but they fail no run. To count them, add {argument('outcome', 'end-to-end')}",
    )
    LINKED = (
        "Traces that begin with a link to another trace",
        lambda: f"each is a run of its own. To join them, add {argument('outcome', 'end-to-end')}",
    )
    JOINED = "Traces that begin with a link to another trace", "joined to each run that they link to"
    PEERS = "Client spans with no server span", "each is a call to its peer, and its error is the peer's"
    NO_PEER = (
        "Failed client spans with no server span and no peer that can be named",
        "taken as their own service's work",
    )
    NAMESPACES = "Services that share their name with one in another namespace", "named NAMESPACE.NAME"
    SHORT_IDS = "Traces whose id is also found cut to its low 16 digits", "each was joined into one run"
    PROBES = "Health probes", lambda: f"left out. To keep them, add {argument('keep_probes', True)}"
    UNSELECTED = "Runs that were not selected", "left out"
    COUNTED = "Runs with a count beside them", "each was repeated that many times"
    UNNAMED = "Spans with no service name", "taken as the module 'unknown_service'"
    RESERVED = (
        "Names that a model cannot hold",
        "START and END gained ' (module)', and '->' became an arrow sign",
    )
    PODS = (
        "Modules named like pods",
        lambda: "each is a module of its own. To merge them, add " + argument("rename", r"\1", key=POD_RULE),
    )
    ALIKE = (
        "Names that differ only in case, width or marks around them",
        lambda: f"kept apart. To merge them, use {argument('rename')}",
    )
    SPACED = "Names with a space inside, in lines split by commas or arrows", "each is one module"
    SPLIT = (
        "Words with a space between, in lines that have commas or arrows too",
        "split there as well. Put a name that holds a space in double quotes",
    )
    MARKERS = (
        "Lines that open with START or close with END",
        "those words were taken as marks, not as modules",
    )
    EMPTY_RUNS = "Runs with no visit", "skipped"
    COMMENTS = "Lines that open with #", "skipped as comments"


# These kinds count distinct names, so that a name met in several parts of the input counts once.
_BY_NAME = (Odd.RESERVED, Odd.PODS, Odd.SPACED, Odd.SPLIT, Odd.NAMESPACES)


@dataclass
class Findings:
    """What was noticed while reading: counts and examples of irregularities, and free-text remarks."""

    counts: Counter[Enum] = field(default_factory=Counter)
    examples: dict[Enum, set[str]] = field(default_factory=dict)
    remarks: set[str] = field(default_factory=set)  # notices that are already worded
    rules_used: set[str] = field(default_factory=set)  # the `rename` patterns that matched a name
    # The file and line that first name each module.
    origins: dict[str, tuple[str, int]] = field(default_factory=dict)

    def add(self, kind: Enum, count: SupportsInt = 1, examples: Iterable[str] = ()) -> None:
        if number := int(count):
            self.counts[kind] += number
            kept = self.examples.setdefault(kind, set())
            kept.update(examples)
            if kind not in _BY_NAME and len(kept) > _EXAMPLES:
                self.examples[kind] = set(sorted(kept)[:_EXAMPLES])

    def update(self, other: Findings) -> None:
        for kind, count in other.counts.items():
            self.add(kind, count, other.examples[kind])
        self.remarks |= other.remarks
        self.rules_used |= other.rules_used
        self.origins = other.origins | self.origins

    def notices(self) -> list[str]:
        notices = sorted(self.remarks)[:_MAX_REMARKS]
        if len(self.remarks) > _MAX_REMARKS:
            notices.append(f"There are {len(self.remarks) - _MAX_REMARKS:,} more notices on single files.")
        for kind in [*Odd, *sorted(self.counts.keys() - set(Odd), key=str)]:
            if kind in self.counts:
                examples = sorted(self.examples[kind])
                count = len(examples) if kind in _BY_NAME else self.counts[kind]
                shown = ", ".join(quote(example, 200) for example in examples[:_EXAMPLES])
                detail = f" ({'such as ' if count > _EXAMPLES else ''}{shown})" if shown else ""
                what, done = kind.value
                notices.append(f"{what}: {count:,}{detail}; {done() if callable(done) else done}.")
        return notices


def alike_names(names: Iterable[str]) -> list[str]:
    """The names that differ from another only in case, character width or surrounding punctuation."""
    spellings = defaultdict(list)
    for name in names:
        if key := unicodedata.normalize("NFKC", name).casefold().strip(" .*_`'\""):
            spellings[key].append(name)
    return [name for group in spellings.values() if len(group) > 1 for name in group]
