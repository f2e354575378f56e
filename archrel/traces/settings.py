"""The options of `read_runs`, and the rules that turn a service and an operation into a module name."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from archrel.arguments import Spelling, spelling
from archrel.errors import bad_argument, quote, suggest
from archrel.files.encodings import check_encoding
from archrel.traces.conventions import status_word
from archrel.traces.findings import POD_RULE, Findings, Odd
from archrel.traces.runs import module_name

OUTCOMES = ("root", "calls", "end-to-end")
GRAINS = ("service", "operation")  # the values of `by`: what one module stands for
UNKNOWN_SERVICE = "unknown_service"  # OpenTelemetry's own default
# What a table's column can hold. These are the keys of the argument `columns`.
ROLES = (
    *("trace", "span", "parent", "service", "operation", "kind", "activity"),
    *("start", "end", "duration", "status", "error", "success"),
    *("lifecycle", "count", "weight", "peer", "namespace", "caller"),
)
_SAME_ROLE = {"case": "trace", "timestamp": "start"}  # synonyms that are usual in event logs
# Kubernetes draws the last part of a pod's name from consonants and some digits.
_POD = re.compile(rf"(?=.*-[b-df-hj-np-tv-xz2-9]{{5}}$){POD_RULE}")


Words = str | Iterable[str] | None


@dataclass(frozen=True)
class Settings:
    """The validated options of `read_runs`. `read_settings` builds them."""

    by_operation: bool = False
    any_error: bool = False
    rename: tuple[tuple[re.Pattern[str], str], ...] = ()
    columns: tuple[tuple[str, str], ...] = ()  # pairs of a role and the name of its column
    outcome: str | None = None  # None chooses "root" or "calls" for each kind of root span
    error_statuses: frozenset[str] = frozenset()  # normalised by `status_word`
    keep_probes: bool = False
    only: tuple[re.Pattern[str], ...] = ()
    exclude: tuple[re.Pattern[str], ...] = ()
    encoding: str | None = None  # the code page of text that is not UTF-8
    # How messages spell an argument (as a flag, in Python or in YAML). Worker processes need to be told.
    spelling: Spelling = field(default_factory=spelling.get)

    def module(self, service: str, operation: str, findings: Findings) -> str:
        """The module name for a service and an operation, after renaming. The operation may be empty."""
        name = self.renamed(service, findings) or UNKNOWN_SERVICE
        if len(name) < 300 and _POD.fullmatch(name):
            findings.add(Odd.PODS, 1, [name])
        return self.qualified(name, operation and self.renamed(operation, findings), findings)

    @staticmethod
    def qualified(service: str, operation: str, findings: Findings) -> str:
        """Join names that are already renamed as `service:operation`, in a form that a model file allows."""
        name = f"{service}:{operation}" if operation else service
        if module_name(name) != name:
            findings.add(Odd.RESERVED, 1, [name])
        return module_name(name)

    def selects(self, root: str) -> bool:
        """Whether `only` and `exclude` keep a run that begins at this `service:operation`."""
        wanted = not self.only or any(pattern.search(root) for pattern in self.only)
        return wanted and not any(pattern.search(root) for pattern in self.exclude)

    def renamed(self, written: str, findings: Findings) -> str:
        """The name after Unicode normalisation and the first `rename` rule that matches all of it."""
        name = unicodedata.normalize("NFC", written).replace("\xa0", " ").strip()
        for pattern, new in self.rename:
            if match := pattern.fullmatch(name):
                findings.rules_used.add(pattern.pattern)
                return match.expand(new).strip()
        return name


def read_settings(
    by: str = "service",
    any_error: bool = False,
    rename: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
    *,
    outcome: str | None = None,
    error_status: Words = None,
    keep_probes: bool = False,
    only: Words = None,
    exclude: Words = None,
    encoding: str | None = None,
) -> Settings:
    """Validate the arguments of `read_runs`."""
    return Settings(
        _choice("by", by, GRAINS) == "operation",
        bool(any_error),
        tuple(_rule(str(pattern), str(new)) for pattern, new in (rename or {}).items()),
        _roles(columns or {}),
        None if outcome is None else _choice("outcome", outcome, OUTCOMES),
        frozenset(map(status_word, _words(error_status))),
        bool(keep_probes),
        tuple(_pattern("only", text) for text in _words(only)),
        tuple(_pattern("exclude", text) for text in _words(exclude)),
        check_encoding(encoding),
    )


def _choice(name: str, written: str, choices: tuple[str, ...]) -> str:
    word = str(written).strip().lower().replace("_", "-")
    if word not in choices:
        raise bad_argument(name, f"{quote(written)} is not known. {suggest(word, choices)}")
    return word


def _words(given: Words) -> list[str]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [] if given is None else list(map(str, given)) if several else [str(given)]


def _roles(columns: Mapping[str, str]) -> tuple[tuple[str, str], ...]:
    named: dict[str, str] = {}
    for written, name in columns.items():
        role = str(written).strip().lower()
        role = _SAME_ROLE.get(role, role)
        if role not in ROLES:
            raise bad_argument(
                "columns", f"{quote(written)} is not a role. {suggest(role, [*_SAME_ROLE, *ROLES])}"
            )
        if role in named:
            raise bad_argument("columns", f"{quote(written)} names the {role} column again. Keep one.")
        named[role] = str(name).strip()
    return tuple(named.items())


def _pattern(name: str, text: str) -> re.Pattern[str]:
    try:
        return re.compile(text)
    except (re.error, OverflowError, RecursionError) as error:
        raise bad_argument(name, f"cannot use {quote(text)} ({error}). Give a regular expression.") from None


def _rule(pattern: str, new: str) -> tuple[re.Pattern[str], str]:
    try:
        compiled = re.compile(pattern)
        compiled.sub(new, "")  # checks the group numbers
    except (re.error, IndexError, OverflowError, RecursionError) as error:
        raise bad_argument(
            "rename",
            f"cannot use {quote(f'{pattern}={new}')} ({error}). Give a regular expression and a new name.",
        ) from None
    return compiled, new
