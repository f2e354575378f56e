"""Architecture files: `load`, `from_dict` and `save`."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from archrel.files.inputs import refuse_to_overwrite
from archrel.files.io import StrPath, expect_path, write_text
from archrel.files.reader import FORMAT_VERSION, Origin, Overrides, Reader, keyword
from archrel.files.yaml_edit import rewritten
from archrel.files.yaml_out import dump_yaml
from archrel.files.yaml_tree import Node, from_python
from archrel.model.architecture import Architecture, expect_model
from archrel.model.laws import Law
from archrel.modelfile.architecture import read_architecture
from archrel.modelfile.explicit import explicit_document
from archrel.modelfile.laws import law_fields, per_visit_field
from archrel.modelfile.modules import LAW_KEYS


def load(path: StrPath, *, parameters: Overrides | None = None) -> Architecture:
    """Read and check an architecture file.

    Parameters
    ----------
    path : str or path
        The YAML file. Paths in it are relative to it.
    parameters : mapping of str to float or str, optional
        Values, such as 0.9 or "2 ms", in place of those under the file's `parameters`.

    Returns
    -------
    Architecture

    Raises
    ------
    InputError
        With the line and a remedy for each fault in the file.

    Examples
    --------
    >>> import archrel
    >>> archrel.load("models/cheung.yaml").order
    1
    """
    expect_path(path)
    reader = Reader(path)
    return read_tree(reader, reader.open(), parameters or {})


def from_dict(data: Mapping[str, Any], *, parameters: Overrides | None = None) -> Architecture:
    """Make a model from a dictionary that is shaped like an architecture file.

    Parameters
    ----------
    data : mapping
        The keys of the file. A history may be a tuple. Paths are relative to the working folder.
    parameters : mapping of str to float or str, optional
        Values in place of those under `parameters`.

    Returns
    -------
    Architecture

    Examples
    --------
    >>> import archrel
    >>> modules = {"web": {"calls": [{"call": "db", "attempts": 2}]}, "db": {"reliability": 0.9}}
    >>> model = archrel.from_dict({"modules": modules, "start": "web"})
    >>> round(archrel.analyze(model).discrete.reliability, 12)
    0.99
    """
    reader = Reader()
    return read_tree(reader, from_python(data, reader.faults), parameters or {})


def read_tree(reader: Reader, root: Node, parameters: Overrides) -> Architecture:
    """Build a model from a parsed file. The model keeps the tree, so that it can be rebuilt and saved."""
    origin = Origin.of(reader, root, parameters)

    def source() -> _Document:
        return _Document(origin, {node: path.absolute() for node, path in reader.paths.items()})

    return read_architecture(reader, root, parameters, source)


def save(model: Architecture, path: StrPath) -> None:
    """Write a file that loads as the same model.

    A model that was read keeps its comments, parameters, expressions and references to other files.

    Parameters
    ----------
    model : Architecture
    path : str or path
        The file to write. One that the model refers to, such as its failure data, is refused.

    Returns
    -------
    None

    Examples
    --------
    >>> import archrel
    >>> model = archrel.load("models/cheung.yaml")
    >>> archrel.save(model, "copy.yaml")
    >>> archrel.load("copy.yaml") == model
    True
    """
    expect_model(model)
    expect_path(path)
    source = model.source
    if not isinstance(source, _Document):
        write_text(path, dump_yaml(explicit_document(model)))
        return
    refuse_to_overwrite(path, source.paths.values())
    document = source.plain(model, Path(path).parent)
    write_text(
        path, dump_yaml(document) if source.origin.text is None else rewritten(source.origin.text, document)
    )


@dataclass(frozen=True)
class _Document:
    """The tree that a model was read from, and what has been changed since."""

    origin: Origin
    paths: Mapping[Node, Path]  # the values that name files, with their absolute paths
    changes: tuple[tuple[Mapping[str, Law], bool], ...] = ()  # the arguments of each `with_laws`
    down: frozenset[str] = field(default_factory=frozenset)  # the resources passed to `without`

    def build(self, parameters: Overrides) -> Architecture:
        model = self.origin.read_again(read_tree, parameters)
        for laws, on_retry in self.changes:
            model = model.with_laws(laws, on_retry=on_retry)
        return model.without(self.down) if self.down else model

    def with_laws(self, laws: Mapping[str, Law], on_retry: bool) -> _Document:
        return replace(self, changes=(*self.changes, (dict(laws), on_retry)))

    def without(self, resources: Collection[str]) -> _Document:
        return replace(self, down=self.down | set(resources))

    def plain(self, model: Architecture, folder: Path) -> dict[str, Any]:
        """Return the data to save: the tree with the changes applied, and paths relative to `folder`."""
        document: dict[str, Any] = self._plain(self.origin.root, folder)
        header: dict[str, Any] = {"archrel": FORMAT_VERSION}
        if model.unit_assumed and self.changes:  # changed laws are written as bare numbers
            header["time_unit"] = model.time_unit
        document = {
            key: value for key, value in header.items() if _key(document, key) not in document
        } | document
        for name, value in self.origin.parameters.items():
            _within(document, "parameters")[name] = str(value)
        for name in self.down:
            _within(document, "resources")[name] = {"availability": 0}
        for laws, on_retry in self.changes:
            for name in laws:
                for module in model.hierarchy.members(model.number(name)):
                    _write_law(model, module, document, on_retry)
        return document

    def _plain(self, node: Node, folder: Path) -> Any:
        if isinstance(node.value, dict):
            return {key: self._plain(item, folder) for key, item in node.value.items()}
        if isinstance(node.value, list):
            return [self._plain(item, folder) for item in node.value]
        if node not in self.paths or os.path.isabs(node.value):
            return node.value
        try:
            return Path(os.path.relpath(self.paths[node].resolve(), folder.resolve())).as_posix()
        except ValueError:  # another drive
            return self.paths[node].as_posix()


def _write_law(model: Architecture, module: int, document: dict[str, Any], on_retry: bool) -> None:
    """Replace the law in a module's entry, and leave every other key as it is."""
    record, entry = model.module(module), _entry(model, module, document)
    keys = law_fields(record.law)
    if on_retry and record.failure_on_retry:
        keys["failure_on_retry"] = per_visit_field(record.failure_on_retry)
    old_law = entry.get(_key(entry, "failure"))
    if isinstance(old_law, dict) and "architecture" in map(keyword, old_law) and record.time is not None:
        entry.setdefault(_key(entry, "time"), record.time)  # the subsystem that gave the time is removed
    replaced = (*LAW_KEYS, "failure_on_retry") if on_retry else LAW_KEYS
    for key in [key for key in entry if keyword(key) in replaced and key not in keys]:
        del entry[key]
    entry |= keys
    if record.condition is not None and len(entry) == 1:  # a `when` entry needs a key besides `if`
        entry |= law_fields(model.laws[module])


def _entry(model: Architecture, module: int, document: dict[str, Any]) -> dict[str, Any]:
    """Return the mapping of a module, operation or `when` entry. One that is not written yet is created."""
    hierarchy, name = model.hierarchy, model.modules[module]
    if module not in hierarchy.parents:
        return _within(_within(document, "modules"), name, exactly=True)
    if model.records[module].condition is None:
        owner = hierarchy.owner(module)
        operations = _within(_entry(model, owner, document), "operations")
        return _within(operations, name.removeprefix(f"{model.modules[owner]}:"), exactly=True)
    parent = hierarchy.parents[module]
    cases = [
        m
        for m in hierarchy.members(parent)[1:]
        if hierarchy.parents[m] == parent and model.records[m].condition
    ]
    entry = _entry(model, parent, document)
    case: dict[str, Any] = entry[_key(entry, "when")][sorted(cases).index(module)]
    return case


def _key(mapping: Mapping[str, Any], key: str) -> str:
    """Return `key` as the mapping spells it, such as `Time Unit` for `time_unit`."""
    return next((written for written in mapping if keyword(written) == key), key)


def _within(mapping: dict[str, Any], key: str, *, exactly: bool = False) -> dict[str, Any]:
    """Return the mapping under `key`. A missing or empty value, or a list of names, is turned into one.

    With `exactly`, the key is a name that the user chose, so no other spelling matches.
    """
    key = key if exactly else _key(mapping, key)
    if not isinstance(value := mapping.get(key), dict):
        value = mapping[key] = {name: {} for name in value} if isinstance(value, list) else {}
    return value
