"""Reads what one Python file defines and calls into symbol tables. The file is parsed, and never run."""

from __future__ import annotations

import ast
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

# The steps of a Reference that are not attribute names: calling a value, taking an instance of a class, and
# taking that instance as `super()` sees it.
CALL, INSTANCE, SUPER = "()", "<instance>", "<super>"

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_LITERALS = (ast.Constant, ast.JoinedStr, ast.List, ast.Tuple, ast.Set, ast.Dict, *_COMPREHENSIONS)
_DECISIONS = (ast.If, ast.IfExp, ast.For, ast.AsyncFor, ast.While, ast.ExceptHandler, ast.match_case)


@dataclass(eq=False)
class Scope:
    """A module, class, function or comprehension. It is also the value of a class's or function's name."""

    kind: str
    parent: Scope | None = None
    name: str = ""  # a module's dotted name, which is set later since it depends on the other files' imports
    bindings: dict[str, list[Binding]] = field(default_factory=dict)  # every value that a name is given
    bases: list[Binding] = field(default_factory=list)
    returns: Binding = None  # what a function's annotation says that it returns
    is_property: bool = False
    receiver: str | None = None  # the name of a method's first parameter, usually `self`
    shared: dict[str, Scope] = field(default_factory=dict)  # the scope that owns each global or nonlocal name

    @property
    def module(self) -> str:
        return (self.enclosing("module") or self).name

    def bind(self, name: str, binding: Binding) -> None:
        self.shared.get(name, self).bindings.setdefault(name, []).append(binding)

    def enclosing(self, kind: str) -> Scope | None:
        scope = self.parent
        while scope is not None and scope.kind != kind:
            scope = scope.parent
        return scope


class Import(NamedTuple):
    """`import module`, or `from module import name`, in the scope `importer`."""

    importer: Scope
    level: int  # the number of leading dots
    module: str
    name: str | None = None


class Reference(NamedTuple):
    """An expression such as `db.connect().query`: a name, followed by attributes and calls as `steps`.

    The name is looked up from `scope`. If it is None, the steps start from the scope itself.
    """

    scope: Scope
    name: str | None
    steps: tuple[str, ...] = ()


class External:
    """A value from outside the scanned source, such as a literal."""


EXTERNAL = External()
Binding = Scope | Import | Reference | External | None  # None stands for a value that cannot be told


@dataclass
class Symbols:
    """One module's scope, size, calls and imports. `lines` leaves out blanks, comments and docstrings."""

    scope: Scope
    lines: int = 0
    complexity: int = 1
    calls: list[tuple[Binding, int]] = field(default_factory=list)  # each callee, and the number of arguments
    imports: list[Import] = field(default_factory=list)
    exported: set[str] | None = None  # the names in `__all__`, if it is assigned one literal list or tuple


def read_symbols(source: bytes) -> Symbols:
    """Parse a file's content into its symbols. Any exception from `ast.parse` is passed on."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # warnings about the scanned code, such as bad escapes, are not ours
        tree = ast.parse(source)
    reader = _SymbolReader(Symbols(Scope("module")))
    # An explicit stack replaces recursion, since generated code can nest deeper than Python's own stack
    # allows.
    pending: list[tuple[ast.AST, Scope]] = [(tree, reader.symbols.scope)]
    while pending:
        pending += reversed(reader.visit(*pending.pop()))
    lines = enumerate(source.removeprefix(b"\xef\xbb\xbf").splitlines(), 1)
    reader.symbols.lines = sum(
        line.lstrip()[:1] not in (b"", b"#") and number not in reader.docstrings for number, line in lines
    )
    return reader.symbols


class _SymbolReader:
    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.docstrings: set[int] = set()  # line numbers
        self.bound: set[ast.AST] = set()  # the targets of assignments that have already been recorded

    def visit(self, node: ast.AST, scope: Scope) -> list[tuple[ast.AST, Scope]]:
        """Record the node, and return its children with the scope of each."""
        self.symbols.complexity += _decisions(node)
        inner = scope
        match node:
            case ast.Call():
                self.symbols.calls.append((_value(node.func, scope), len(node.args) + len(node.keywords)))
            case ast.Expr(ast.Constant(str())):
                self.docstrings.update(range(node.lineno, (node.end_lineno or node.lineno) + 1))
            case ast.Import() | ast.ImportFrom():
                self._import(node, scope)
            case ast.ClassDef():
                inner = Scope("class", scope, bases=[_value(b, scope) for b in node.bases])
                scope.bind(node.name, inner)
            case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.Lambda():
                inner = _function(node, scope)
            case ast.Assign():
                for target in node.targets:
                    self._assign(target, node.value, _value(node.value, scope), scope)
            case ast.AnnAssign():
                value = _instance(node.annotation, scope) or (
                    _value(node.value, scope) if node.value else None
                )
                self._assign(node.target, None if value else node.value, value, scope)
            case ast.NamedExpr():
                self._assign(node.target, node.value, _value(node.value, scope), scope)
            case ast.Global() | ast.Nonlocal():
                owner = scope.enclosing("module" if isinstance(node, ast.Global) else "function")
                scope.shared |= dict.fromkeys(node.names, owner or scope)
            case ast.Name(ctx=ast.Store()) | ast.Attribute(ctx=ast.Store()) if node not in self.bound:
                self._assign(node, None, None, scope)
            case ast.ExceptHandler(name=str(name)) | ast.MatchAs(name=str(name)):
                scope.bind(name, None)
            case _ if isinstance(node, _COMPREHENSIONS):
                scope = Scope("comprehension", scope)
        if inner is scope or not isinstance(node, (ast.ClassDef, *_DEFINITIONS)):
            return [(child, scope) for child in ast.iter_child_nodes(node)]
        body = set(node.body) if isinstance(node.body, list) else {node.body}
        return [(child, inner if child in body else scope) for child in ast.iter_child_nodes(node)]

    def _import(self, node: ast.Import | ast.ImportFrom, scope: Scope) -> None:
        for alias in node.names:
            if isinstance(node, ast.ImportFrom):
                imported = bound = Import(scope, node.level, node.module or "", alias.name)
            else:
                imported = Import(scope, 0, alias.name)
                bound = imported if alias.asname else imported._replace(module=alias.name.partition(".")[0])
            self.symbols.imports.append(imported)
            scope.bind(alias.asname or alias.name.partition(".")[0], bound)

    def _assign(self, target: ast.expr, expression: ast.expr | None, value: Binding, scope: Scope) -> None:
        """Bind the target to `value`. `expression` is the right-hand side, where its form matters."""
        self.bound.add(target)
        match target:
            # None is a placeholder that nothing is called on, so it is no binding.
            case _ if _is_none(expression):
                if isinstance(target, ast.Name):
                    scope.shared.get(target.id, scope).bindings.setdefault(target.id, [])
            case ast.Name("__all__"):
                literal = isinstance(expression, ast.List | ast.Tuple) and "__all__" not in scope.bindings
                items = getattr(expression, "elts", ())
                names = {str(item.value) for item in items if isinstance(item, ast.Constant)}
                self.symbols.exported = names if literal and len(names) == len(items) else None
                scope.bind("__all__", EXTERNAL)
            case ast.Name(name):
                scope.bind(name, value)
            case ast.Attribute(ast.Name(receiver), name) if receiver == scope.receiver and scope.parent:
                scope.parent.bind(name, value)


def _decisions(node: ast.AST) -> int:
    """Return what a node adds to McCabe's cyclomatic complexity: 1 for each function or decision."""
    if isinstance(node, ast.BoolOp):
        return len(node.values) - 1
    if isinstance(node, ast.comprehension):
        return 1 + len(node.ifs)
    return isinstance(node, (*_DECISIONS, *_DEFINITIONS))


def _function(node: ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda, outer: Scope) -> Scope:
    """Bind a function's name in `outer`, and return its own scope with the parameters bound."""
    scope, signature = Scope("function", outer), node.args
    parameters = [*signature.posonlyargs, *signature.args]
    if not isinstance(node, ast.Lambda):
        decorators = {
            getattr(decorator, "id", None) or getattr(decorator, "attr", None)
            for decorator in node.decorator_list
        }
        scope.returns = _instance(node.returns, outer)
        scope.is_property = not decorators.isdisjoint(("property", "cached_property"))
        if decorators.isdisjoint(("setter", "deleter", "overload")):
            outer.bind(node.name, scope)
        if outer.kind == "class" and parameters and "staticmethod" not in decorators:
            scope.receiver = parameters.pop(0).arg
            scope.bind(
                scope.receiver, Reference(outer, None, () if "classmethod" in decorators else (INSTANCE,))
            )
    for parameter in (*parameters, *signature.kwonlyargs):
        scope.bind(parameter.arg, _instance(parameter.annotation, outer))
    for collection in filter(None, (signature.vararg, signature.kwarg)):
        scope.bind(collection.arg, EXTERNAL)
    return scope


def _value(node: ast.expr, scope: Scope) -> Binding:
    """Return an expression's binding: a Reference, EXTERNAL for a literal, or None for anything else."""
    steps: list[str] = []
    while True:
        match node:
            case ast.Call(ast.Name("super")) if owner := scope.enclosing("class"):
                return Reference(owner, None, (SUPER, *reversed(steps)))
            case ast.Call():
                steps.append(CALL)
                node = node.func
            case ast.Attribute():
                steps.append(node.attr)
                node = node.value
            case ast.Await():
                node = node.value
            case ast.Name():
                return Reference(scope, node.id, tuple(reversed(steps)))
            case _:
                return EXTERNAL if isinstance(node, _LITERALS) and CALL not in steps else None


def _instance(annotation: ast.expr | None, scope: Scope) -> Binding:
    """Return the instance that an annotation such as `Cart`, `"Cart"` or `Cart | None` describes."""
    match annotation:
        case ast.Constant(str(text)) if all(part.isidentifier() for part in text.split(".")):
            name, *attributes = text.split(".")
            return Reference(scope, name, (*attributes, INSTANCE))
        case ast.BinOp(left, ast.BitOr(), right) if _is_none(right):
            return _instance(left, scope) if not isinstance(left, ast.BinOp) else None
        case ast.Subscript(ast.Name("Optional") | ast.Attribute(attr="Optional"), inner):
            return _instance(inner, scope)
        case ast.Subscript(generic):
            return _instance(generic, scope)
        case ast.Name() | ast.Attribute() if isinstance(reference := _value(annotation, scope), Reference):
            return reference._replace(steps=(*reference.steps, INSTANCE))
    return None


def _is_none(node: ast.expr | None) -> bool:
    return isinstance(node, ast.Constant) and node.value is None
