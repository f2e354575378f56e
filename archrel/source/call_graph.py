"""Finds the module that each call site calls, by flow-insensitive name resolution over the symbol tables.

A name is resolved only if all its bindings agree. Types come from constructors and annotations, and a method
call goes to the class of that type, whatever a subclass overrides. Anything else is left unresolved.
"""

from __future__ import annotations

import builtins
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum

from archrel.source.module_names import prefixes
from archrel.source.symbols import CALL, INSTANCE, SUPER, Binding, External, Import, Reference, Scope, Symbols

# Calling one of these, or annotating with it, gives an object whose methods are not the program's.
_BUILTIN_TYPES = {"bytearray", "bytes", "dict", "float", "frozenset", "int", "list", "set", "str", "tuple"}


class _Opaque(Enum):
    """The results of resolving a name that lead to no definition in the scanned source."""

    EXTERNAL = 1  # outside the scanned source
    BUILTIN_TYPE = 2
    UNKNOWN = 3  # the name exists, but static analysis cannot tell its value
    MISSING = 4  # there is no such name


@dataclass(frozen=True)
class _Module:
    name: str


@dataclass(frozen=True)
class _Instance:
    of: Scope
    inherited: bool = False  # whether lookups skip the class itself, as those through `super()` do


_Value = Scope | _Module | _Instance | _Opaque


class CallGraph:
    """Resolves the calls in a set of modules.

    `symbols` holds each module's symbol table, or None if its file did not parse. `packages` names the
    modules that are `__init__` files.
    """

    def __init__(self, symbols: Mapping[str, Symbols | None], packages: set[str]) -> None:
        self.symbols, self.packages = symbols, packages
        self._importable = {prefix for name in symbols for prefix in prefixes(name.split("."))}
        self._cache: dict[tuple[Scope, str], _Value] = {}

    def callee(self, binding: Binding) -> str | External | None:
        """Return the callee's module, External if that is not scanned, or None if it cannot be told."""
        try:
            value = self._resolve(binding)
            if isinstance(value, _Instance):
                value = self._step(value, "__call__")
        except RecursionError:  # a chain of hundreds of aliases
            return None
        if isinstance(value, Scope):
            return value.module
        return External() if value in (_Opaque.EXTERNAL, _Opaque.BUILTIN_TYPE) else None

    def _resolve(self, binding: Binding) -> _Value:
        if isinstance(binding, Import):
            module = self._imported(binding)
            return module if binding.name is None else self._step(module, binding.name)
        if isinstance(binding, Reference):
            value = binding.scope if binding.name is None else self._look_up(binding.scope, binding.name)
            for step in binding.steps:
                value = self._step(value, step)
            return value
        if isinstance(binding, Scope):
            return binding
        return _Opaque.UNKNOWN if binding is None else _Opaque.EXTERNAL

    def _imported(self, statement: Import) -> _Value:
        """Return the module that an import statement names, or EXTERNAL if it was not scanned."""
        importer = statement.importer.module
        package = importer.split(".")[: None if importer in self.packages else -1]
        if statement.level:
            names = [
                ".".join(
                    filter(None, (*package[: max(len(package) - statement.level + 1, 0)], statement.module))
                )
            ]
        elif package and self.packages.isdisjoint(prefixes(package)):
            # A script imports the files beside it.
            names = [".".join((*package, statement.module)), statement.module]
        else:
            names = [statement.module]
        known = (_Module(name) for name in names if name in self._importable or not name)
        return next(known, _Opaque.EXTERNAL)

    def _look_up(self, scope: Scope, name: str) -> _Value:
        """Resolve a name as Python does: in the scope, enclosing functions, the module and built-ins."""
        outer: Scope | None = scope
        while outer is not None:
            visible = outer is scope or outer.kind != "class"
            if visible and (value := self._member(outer, name)) is not _Opaque.MISSING:
                return value
            outer = outer.parent
        if name in _BUILTIN_TYPES:
            return _Opaque.BUILTIN_TYPE
        return _Opaque.EXTERNAL if hasattr(builtins, name) else _Opaque.UNKNOWN

    def _member(self, scope: Scope, name: str) -> _Value:
        """Resolve a name that this very scope binds, or else return MISSING."""
        if name not in scope.bindings and "*" not in scope.bindings:
            return _Opaque.MISSING
        if (scope, name) not in self._cache:
            # A lookup that leads back to itself finds this placeholder. `from . import db` in a package does
            # so, and MISSING then sends it on to the submodule.
            self._cache[scope, name] = _Opaque.MISSING if scope.kind == "module" else _Opaque.UNKNOWN
            try:
                if name in scope.bindings:
                    value = _agreed(map(self._resolve, scope.bindings[name]))
                else:
                    value = _first(self._starred(scope, name))
            finally:
                del self._cache[scope, name]
            self._cache[scope, name] = value
        return self._cache[scope, name]

    def _starred(self, scope: Scope, name: str) -> Iterator[_Value]:
        """Yield what each `from ... import *` gives for the name, beginning with the last such import."""
        for binding in reversed(scope.bindings["*"]):
            module = self._imported(binding) if isinstance(binding, Import) else None
            if isinstance(module, _Module) and (symbols := self.symbols.get(module.name)):
                if symbols.exported is not None and name in symbols.exported:
                    yield self._step(module, name)
                elif symbols.exported is None and not name.startswith("_"):
                    yield self._member(symbols.scope, name)

    def _step(self, value: _Value, step: str) -> _Value:
        """Apply one step of a Reference: take the value's attribute, call it, or make an instance of it."""
        is_class = isinstance(value, Scope) and value.kind == "class"
        if step in (CALL, INSTANCE, SUPER):
            if isinstance(value, Scope) and is_class:
                return _Instance(value, inherited=step == SUPER)
            if isinstance(value, Scope) and step == CALL:
                return self._resolve(value.returns)
            return _Opaque.EXTERNAL if value is _Opaque.BUILTIN_TYPE else _Opaque.UNKNOWN
        if isinstance(value, _Module):
            return self._module_attribute(value.name, step)
        if isinstance(value, _Instance):
            attribute = self._class_attribute(value.of, step, set(), inherited=value.inherited)
            attribute = (
                self._resolve(attribute.returns)
                if isinstance(attribute, Scope) and attribute.is_property
                else attribute
            )
        elif isinstance(value, Scope):
            attribute = self._class_attribute(value, step, set()) if is_class else _Opaque.UNKNOWN
        else:
            attribute = _Opaque.EXTERNAL if value is _Opaque.BUILTIN_TYPE else value
        return _Opaque.UNKNOWN if attribute is _Opaque.MISSING else attribute

    def _module_attribute(self, module: str, name: str) -> _Value:
        symbols, submodule = self.symbols.get(module), f"{module}.{name}".lstrip(".")
        if symbols and (value := self._member(symbols.scope, name)) is not _Opaque.MISSING:
            return value
        if submodule in self._importable:
            return _Module(submodule)
        return _Opaque.UNKNOWN if module in self.symbols else _Opaque.EXTERNAL

    def _class_attribute(
        self, owner: Scope, name: str, seen: set[Scope], *, inherited: bool = False
    ) -> _Value:
        """Look the name up in a class, and then depth first in its bases.

        An external base might define any name, so it counts only if no scanned base has this one.
        """
        seen.add(owner)
        if not inherited and name in owner.bindings:
            return self._member(owner, name)
        otherwise = _Opaque.MISSING
        for base in map(self._resolve, owner.bases):
            if isinstance(base, Scope):
                base = _Opaque.MISSING if base in seen else self._class_attribute(base, name, seen)
            if base in (_Opaque.EXTERNAL, _Opaque.BUILTIN_TYPE):
                otherwise = _Opaque.EXTERNAL
            elif base is not _Opaque.MISSING:
                return base
        return _Opaque.EXTERNAL if hasattr(object, name) else otherwise


def _agreed(values: Iterable[_Value]) -> _Value:
    """Return the value that all the bindings of a name agree on, or else UNKNOWN."""
    distinct = list(dict.fromkeys(values))
    # Several definitions in one module, as under `if` and `else`, agree on the module that is called.
    same_module = all(
        isinstance(v, Scope) and isinstance(distinct[0], Scope) and v.module == distinct[0].module
        for v in distinct
    )
    return distinct[0] if distinct and (len(distinct) == 1 or same_module) else _Opaque.UNKNOWN


def _first(values: Iterable[_Value]) -> _Value:
    return next((value for value in values if value is not _Opaque.MISSING), _Opaque.MISSING)
