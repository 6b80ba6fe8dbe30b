"""What a function's code says, without its docstring, its place in a file or the names of its locals."""

import __future__

import ast
import contextlib
import copy
import dis
import functools
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any, NamedTuple

_Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
_SILENT = {"ctx", "annotation", "returns", "type_comment", "type_params", "kind", "simple"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_VARIABLES = {*dis.haslocal, *dis.hasfree}
_MARK = 10**7


class Spelling(NamedTuple):
    text: str
    free: list[str]
    """The variables of its closure, in an order that does not depend on their names."""


def from_source(function: FunctionType, anonymous: int = 0) -> Spelling | None:
    """The same under every version of Python. None unless source is found that compiles to this very code.

    The names of the first `anonymous` parameters do not count either.
    """
    code = function.__code__
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    node = _functions_in(source, code.co_flags & __future__.annotations.compiler_flag).get(_exact(code))
    if node is None:
        return None
    names = _Names(_renameable(code, anonymous) - _declared(node))
    arguments = copy.copy(node.args)
    arguments.defaults, arguments.kw_defaults = [], []  # these count by their values
    text = repr([_tree(arguments, names), _tree(node.body, names)])
    return Spelling(text, names.ordered(code.co_freevars))


def from_bytecode(function: FunctionType, anonymous: int = 0) -> Spelling:
    code = function.__code__
    names = _Names(_renameable(code, anonymous))
    return Spelling(repr(_instructions(code, names)), names.ordered(code.co_freevars))


def nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def global_names(code: CodeType) -> list[str]:
    steps = (step for part in nested(code) for step in dis.get_instructions(part))
    return list(dict.fromkeys(step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")))


class _Names:
    """Numbers some names in the order in which they are met, and leaves the others."""

    def __init__(self, renameable: set[str]) -> None:
        self._renameable = renameable
        self._numbers: dict[str, int] = {}

    def __call__(self, name: str) -> str | int:
        return self._numbers.setdefault(name, len(self._numbers)) if name in self._renameable else name

    def ordered(self, names: tuple[str, ...]) -> list[str]:
        return sorted(names, key=lambda name: (self._numbers.get(name, -1), name))


def _renameable(code: CodeType, anonymous: int) -> set[str]:
    """Parameters keep their names, because callers pass arguments by them."""
    inner = list(nested(code))[1:]
    variables = {n for c in (code, *inner) for n in (*c.co_varnames, *c.co_cellvars, *c.co_freevars)}
    parameters = {*_parameters(code)[anonymous:], *(name for part in inner for name in _parameters(part))}
    return variables - parameters - set(global_names(code))


def _parameters(code: CodeType) -> tuple[str, ...]:
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]


def _declared(function: _Function) -> set[str]:
    """Names that a statement spells out, as `import`, `def`, `nonlocal` and `except` do."""
    nodes = (node for node in ast.walk(function) if node is not function)
    found = (getattr(node, field, None) for node in nodes for field in ("name", "asname", "names", "rest"))
    flat = (name for names in found for name in (names if isinstance(names, list) else [names]))
    return {name.partition(".")[0] for name in flat if isinstance(name, str)}


def _tree(node: Any, names: _Names) -> Any:
    """Empty fields are left out, since versions of Python differ in which they have."""
    if isinstance(node, list):
        return [_tree(item, names) for item in node if not _says_nothing(item)]
    if isinstance(node, ast.Name | ast.arg):
        return names(node.id if isinstance(node, ast.Name) else node.arg)
    if isinstance(node, ast.Constant):
        return ("constant", node.value)
    if isinstance(node, ast.JoinedStr):
        return ("text", [_tree(part, names) for part in node.values if getattr(part, "value", None) != ""])
    if not isinstance(node, ast.AST):
        return node
    fields = [(name, value) for name, value in ast.iter_fields(node) if name not in _SILENT]
    return type(node).__name__, [(name, _tree(v, names)) for name, v in fields if v not in (None, [])]


def _says_nothing(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _instructions(code: CodeType, names: _Names) -> list[Any]:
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
    return repr(_instructions(code, _Names(set())))


@functools.lru_cache(maxsize=64)
def _functions_in(source: str, flags: int) -> dict[str, _Function]:
    """Each function of a file, by the code that it compiles to: in the file, or alone as in a notebook."""
    found: dict[str, _Function] = {}
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(SyntaxError, ValueError):
        module = ast.parse(source)
        nodes = [node for node in ast.walk(module) if isinstance(node, _Function)]
        for number, node in enumerate(nodes, _MARK):  # a line of its own tells which code is whose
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
