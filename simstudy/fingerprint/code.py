"""Reduce a function's code to a text that changes only when an edit could change what it does.

Docstrings, comments, annotations, layout and the names of local variables are left out. The text is taken
from the source where that can be found, and otherwise from the bytecode.
"""

import __future__

import ast
import contextlib
import copy
import dis
import functools
import importlib.util
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any, NamedTuple

_Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
_IGNORED_FIELDS = {"ctx", "annotation", "returns", "type_comment", "type_params", "kind", "simple"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_VARIABLES = {*dis.haslocal, *dis.hasfree}
_MARK = 10**7
"""Line numbers from here on are not real. They identify the functions of a file in `_functions_in`."""


class CodeText(NamedTuple):
    """A function's code in a form that is fit to be hashed."""

    text: str
    free: list[str]
    """The variables of its closure, in an order that does not depend on their names."""


def from_source(function: FunctionType, anonymous: int = 0) -> CodeText | None:
    """The text of a function's syntax tree, which is the same under every version of Python.

    The result is None unless source is found that compiles to exactly this code, since the file may have been
    edited since it was imported. The names of the first `anonymous` parameters are left out too.
    """
    code = function.__code__
    return _from_source(code, "".join(linecache.getlines(code.co_filename, function.__globals__)), anonymous)


@functools.lru_cache(maxsize=1024)
def _from_source(code: CodeType, source: str, anonymous: int) -> CodeText | None:
    node = _functions_in(source, code.co_flags & __future__.annotations.compiler_flag).get(_exact(code))
    if node is None:
        return None
    names = _Names(_renameable(code, anonymous) - _declared(node))
    arguments = copy.copy(node.args)
    arguments.defaults, arguments.kw_defaults = [], []  # The walk hashes the defaults' values instead.
    text = repr([_tree(arguments, names), _tree(node.body, names)])
    return CodeText(text, names.ordered(code.co_freevars))


def from_bytecode(function: FunctionType, anonymous: int = 0) -> CodeText:
    """The text of a function's instructions. It needs no source, but differs between versions of Python."""
    code = function.__code__
    names = _Names(_renameable(code, anonymous))
    return CodeText(repr(_instructions(code, names)), names.ordered(code.co_freevars))


def nested(code: CodeType) -> Iterator[CodeType]:
    """`code` itself, and the code of every function, class and comprehension inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


@functools.lru_cache(maxsize=1024)
def steps_of(code: CodeType) -> tuple[dis.Instruction, ...]:
    """The instructions of `code` and of all that is nested in it. A study's functions are walked often."""
    steps = (step for part in nested(code) for step in dis.get_instructions(part))
    return tuple(step for step in steps if step.opname != "EXTENDED_ARG")


def global_names(code: CodeType) -> list[str]:
    """The global names that `code` loads, in order of first use."""
    loads = (step for step in steps_of(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    return list(dict.fromkeys(step.argval for step in loads))


def named_globals(function: FunctionType, names: list[str]) -> list[Any]:
    """The values of those of `names` that are global variables of the function's module."""
    held = function.__globals__
    return [held[name] for name in names if name in held and not name.startswith("__")]


def imported_modules(function: FunctionType) -> Iterator[str]:
    """The names of the modules that a function imports when it runs."""
    package, steps = function.__globals__.get("__package__"), steps_of(function.__code__)
    for level, step in zip(steps, steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            with contextlib.suppress(ImportError, ValueError):
                yield importlib.util.resolve_name("." * level.argval + step.argval, package)


class _Names:
    """Replaces each renameable name by a number, in order of first use. Other names stay as they are."""

    def __init__(self, renameable: set[str]) -> None:
        self._renameable = renameable
        self._numbers: dict[str, int] = {}

    def __call__(self, name: str) -> str | int:
        return self._numbers.setdefault(name, len(self._numbers)) if name in self._renameable else name

    def ordered(self, names: tuple[str, ...]) -> list[str]:
        return sorted(names, key=lambda name: (self._numbers.get(name, -1), name))


def _renameable(code: CodeType, anonymous: int) -> set[str]:
    """The variables whose names cannot matter. Parameters are not, since callers pass arguments by name."""
    inner = list(nested(code))[1:]
    variables = {n for c in (code, *inner) for n in (*c.co_varnames, *c.co_cellvars, *c.co_freevars)}
    parameters = {*_parameters(code)[anonymous:], *(name for part in inner for name in _parameters(part))}
    return variables - parameters - set(global_names(code))


def _parameters(code: CodeType) -> tuple[str, ...]:
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]


def _declared(function: _Function) -> set[str]:
    """The names that `import`, `def`, `nonlocal` or `except` declare. `_tree` cannot number these."""
    nodes = (node for node in ast.walk(function) if node is not function)
    found = (getattr(node, field, None) for node in nodes for field in ("name", "asname", "names", "rest"))
    flat = (name for names in found for name in (names if isinstance(names, list) else [names]))
    return {name.partition(".")[0] for name in flat if isinstance(name, str)}


def _tree(node: Any, names: _Names) -> Any:
    """A syntax tree as nested lists. Empty fields are left out, since they differ between Pythons."""
    if isinstance(node, list):
        return [_tree(item, names) for item in node if not _is_docstring(item)]
    if isinstance(node, ast.Name | ast.arg):
        return names(node.id if isinstance(node, ast.Name) else node.arg)
    if isinstance(node, ast.Constant):
        return ("constant", node.value)
    if isinstance(node, ast.JoinedStr):
        return ("text", [_tree(part, names) for part in node.values if getattr(part, "value", None) != ""])
    if not isinstance(node, ast.AST):
        return node
    fields = [(name, value) for name, value in ast.iter_fields(node) if name not in _IGNORED_FIELDS]
    return type(node).__name__, [(name, _tree(v, names)) for name, v in fields if v not in (None, [])]


def _is_docstring(node: Any) -> bool:
    """Whether a statement is only a constant, and so does nothing."""
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _instructions(code: CodeType, names: _Names) -> list[Any]:
    """The signature and the instructions of `code`. A jump is given by the position of its target."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in ("NOP", "EXTENDED_ARG")]
    position = {step.offset: index for index, step in enumerate(steps)}

    def operand(step: dis.Instruction) -> Any:
        if step.opcode in _JUMPS:
            return position.get(step.argval)
        if step.opcode in _VARIABLES:
            return [names(name) for name in (step.argval if type(step.argval) is tuple else [step.argval])]
        return _constant(code.co_consts[step.arg or 0], names) if step.opcode in dis.hasconst else step.argval

    counts = code.co_argcount, code.co_posonlyargcount, code.co_flags & 0b1100
    return [counts, [names(name) for name in _parameters(code)], [(s.opname, operand(s)) for s in steps]]


def _constant(value: Any, names: _Names) -> Any:
    if isinstance(value, CodeType):
        return _instructions(value, names)
    return sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)


def _exact(code: CodeType) -> str:
    """The instructions with every name kept, by which to match code with its source."""
    return repr(_instructions(code, _Names(set())))


@functools.lru_cache(maxsize=64)
def _functions_in(source: str, flags: int) -> dict[str, _Function]:
    """The syntax tree of each function in `source`, keyed by the `_exact` code that it compiles to.

    The source is compiled as a whole, as a file is, and also statement by statement, as in a notebook.
    """
    found: dict[str, _Function] = {}
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(SyntaxError, ValueError):
        module = ast.parse(source)
        nodes = [node for node in ast.walk(module) if isinstance(node, _Function)]
        for number, node in enumerate(nodes, _MARK):  # The line number links compiled code to its node.
            for marked in (node, *getattr(node, "decorator_list", [])[:1]):
                marked.lineno = marked.end_lineno = number
                marked.col_offset = marked.end_col_offset = 0
        for body in (module.body, *([statement] for statement in module.body)):
            with contextlib.suppress(SyntaxError):
                compiled = compile(ast.Module(body, []), "", "exec", flags, dont_inherit=True)
                for code in nested(compiled):
                    if code.co_firstlineno >= _MARK:
                        found.setdefault(_exact(code), nodes[code.co_firstlineno - _MARK])
    return found
