"""Learn a model from the `traces` key of a model file, and write the model file of `archrel learn`."""

from __future__ import annotations

import textwrap
from functools import partial
from typing import TYPE_CHECKING, Any

from archrel.arguments import spelled
from archrel.errors import printable
from archrel.expressions import TIME
from archrel.files.io import StrPath, write_text
from archrel.files.reader import Reader
from archrel.files.yaml_out import dump_yaml
from archrel.files.yaml_tree import Node
from archrel.learn.chain.order import CRITERIA, DEFAULT_MAX_ORDER
from archrel.learn.learning import TIME_UNIT, learn, read_choices
from archrel.model.architecture import Architecture
from archrel.model.draft import Draft
from archrel.modelfile.explicit import explicit_document
from archrel.traces.reading import read_runs
from archrel.traces.settings import GRAINS

if TYPE_CHECKING:
    from archrel.learn.hidden.estimation import HiddenLearning
    from archrel.learn.summary import Learning

_KEYS = (
    *("path", "order", "criterion", "max_order", "by", "any_error", "rename", "columns"),
    *("outcome", "error_status", "keep_probes", "only", "exclude", "encoding", "calls"),
)


def read_traces(reader: Reader, node: Node) -> Draft:
    """Learn a draft from `traces`: a path, a list of paths, or `path` with the options of `archrel learn`."""
    fields = reader.fields(node, "traces", _KEYS) if isinstance(node.value, dict) else {"path": node}
    if "path" not in fields:
        reader.refuse(node, "traces", "say where the traces are, as in {path: traces/}.")
    given = fields["path"].value if isinstance(fields["path"].value, list) else [fields["path"]]
    # A file named "-" gets its absolute path, so that it is not taken for standard input.
    paths = [
        path.absolute() if str(path) == "-" else path for path in (reader.path(p, "traces") for p in given)
    ]
    options = _reading_options(reader, fields)
    with reader.locating(node, "traces"), spelled("yaml"):
        order, criterion, max_order = read_choices(
            _text_or_parameter(reader, fields["order"], "traces.order") if "order" in fields else "variable",
            reader.choice(fields["criterion"], "traces.criterion", CRITERIA)
            if "criterion" in fields
            else "bic",
            _text_or_parameter(reader, fields["max_order"], "traces.max_order")
            if "max_order" in fields
            else DEFAULT_MAX_ORDER,
            calls=(calls := options.get("calls", False)),
        )
        key = ("traces", repr((paths, options)))
        runs = reader.cached(key, partial(read_runs, paths, **options))
        model: Architecture = reader.cached(
            (*key, order, criterion, max_order),
            partial(learn, runs, order=order, criterion=criterion, max_order=max_order, calls=calls),
        )
    reader.notices += model.notices
    draft = Draft.of(model)
    if model.time_unit:
        scale = reader.scope.value(f"1 {TIME_UNIT}", TIME)
        for name, module in list(draft.modules.items()):
            if module.time is not None:
                draft.update(name, time=module.time * scale)
        draft.times = {history: time * scale for history, time in draft.times.items()}
    return draft


def _text_or_parameter(reader: Reader, node: Node, where: str) -> Any:
    """Return the text, or the value of the parameter that it names, so that a sweep can vary it."""
    text = reader.text(node, where)
    return reader.whole_number(node, where) if text in reader.scope.parameters else text


def _reading_options(reader: Reader, fields: dict[str, Node]) -> dict[str, Any]:
    """Return the keyword arguments for `read_runs`."""
    options: dict[str, Any] = {}
    if "by" in fields:
        options["by"] = reader.choice(fields["by"], "traces.by", GRAINS)
    if "outcome" in fields:
        options["outcome"] = reader.text(fields["outcome"], "traces.outcome")
    if "encoding" in fields:
        options["encoding"] = reader.text(fields["encoding"], "traces.encoding")
    for key in sorted(fields.keys() & {"any_error", "keep_probes", "calls"}):
        options[key] = reader.flag(fields[key], f"traces.{key}")
    for key in sorted(fields.keys() & {"error_status", "only", "exclude"}):
        value = fields[key].value
        words = value if isinstance(value, list) else [fields[key]]
        options[key] = [reader.text(word, f"traces.{key}") for word in words]
    for key in ("rename", "columns"):
        if key in fields:
            entries = reader.mapping(fields[key], f"traces.{key}")
            options[key] = {name: reader.text(node, f"traces.{key}.{name}") for name, node in entries.items()}
    return options


def write_learned(learning: Learning | HiddenLearning, path: StrPath) -> None:
    """Write the learned model, with the number of runs and the model's notices as comments at the top."""
    opening = f"Learned from {learning.runs:,} runs, of which {learning.failed_runs:,} failed."
    comments = [
        textwrap.fill(printable(text), 110, initial_indent="# ", subsequent_indent="#   ")
        for text in (opening, *learning.model.notices)
    ]
    # YAML forbids these two characters, even in a comment.
    header = "\n".join(comments).replace("\ufffe", "?").replace("\uffff", "?")
    write_text(path, f"{header}\n{dump_yaml(explicit_document(learning.model))}")
