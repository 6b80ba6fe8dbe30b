"""Follow a part of a study through the user's code, to every function, class and value that it names.

Stores hold hashes of what the walk yields. Any change to that, even in its order, makes them refuse to grow.
"""

import contextlib
import copy
import dataclasses
import enum
import functools
import gc
import hashlib
import importlib.util
import inspect
import itertools
import os
import random
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any, Self

import numpy as np

import simstudy
from simstudy.fingerprint import code

PACKAGE_FOLDER = Path(simstudy.__file__).parent
"""Code in this folder is simstudy's own, even where it is not installed."""

SCALARS = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice, np.generic, PurePath)
GLOBAL_GENERATORS = {"numpy.random.mtrand:_rand": np.random.mtrand._rand, "random:_inst": random._inst}
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)

Token = bytes | np.ndarray


class Walk:
    """One walk through a part, which gives its hash and notes what it meets on the way.

    The user's own code counts by what it says, and by the values that it names. A function or class of an
    installed library counts by its name. One of our own parts counts by its kind, revision and settings. A
    function with a `revision` counts by that and by its defaults and closure, in place of its code.
    """

    def __init__(
        self, *, by_source: bool = True, trust_revisions: bool = True, estimator: Any = None
    ) -> None:
        """Without `by_source`, read bytecode. Without `trust_revisions`, also enter revised functions.

        An `estimator` gets its data by position, so the name of its first parameter does not count.
        """
        self.by_source, self.trust_revisions = by_source, trust_revisions
        self.modules: set[ModuleType] = set()
        """The user's modules that were met. They are not installed, so workers may lack them."""
        self.generators: list[Any] = []
        """The random generators that were met, other than the global ones."""
        self.imports: set[str] = set()
        """The packages that the user's functions import as they run."""
        self.caches: list[Any] = []
        """The functions that were met under `functools.cache` or `lru_cache`."""
        self.jitted: list[Any] = []
        """The functions that were met under `numba.njit` or `numba.jit`."""
        self.found_code = False
        """Whether the code of any user's function was read."""
        self._estimator = getattr(estimator, "function", estimator)
        self._seen: dict[int, tuple[int, Any]] = {}
        """By id, the number of each object met so far. The object is held, so that its id is not reused."""
        self._numbers = itertools.count()

    def through(self, part: Any) -> Self:
        """Walk through `part` without hashing it, only to fill in the attributes."""
        for _ in self._tokens(part):
            pass
        return self

    def digest(self, part: Any) -> str:
        """Walk through `part`, and return its hash."""
        digest = hashlib.blake2b(digest_size=12)
        for token in self._tokens(part):
            content = token if isinstance(token, bytes) else token.tobytes()
            digest.update(len(content).to_bytes(8, "little"))
            digest.update(content)
        return digest.hexdigest()

    def _tokens(self, value: Any) -> Iterator[Token]:
        """The bytes and arrays that stand for `value`. An object that was met before gives its number."""
        if isinstance(value, SCALARS):
            yield repr(self._scalar(value.item() if isinstance(value, np.generic) else value)).encode()
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield f"{value.dtype.str}{value.shape}".encode()
            yield value
        elif type(value) in (tuple, list):
            yield f"[{len(value)}".encode()
            for item in value:
                yield from self._tokens(item)
        elif isinstance(value, set | frozenset):
            yield from self._tokens(sorted(type(self)(by_source=self.by_source).digest(v) for v in value))
        elif id(value) in self._seen and not is_built_in(value):
            yield f"@{self._seen[id(value)][0]}".encode()
        else:
            if not is_built_in(value):
                self._seen[id(value)] = next(self._numbers), value
            yield from self._tokens(self._contents(value))

    def _scalar(self, value: Any) -> Any:
        """Of an absolute path only the file's name counts, so that a study can move to another folder."""
        if isinstance(value, PurePath) or (isinstance(value, str) and len(value) < 256 and "\n" not in value):
            path = PurePath(value)
            if path.is_absolute() and len(path.parts) > 2:
                is_folder = not path.suffix or os.path.isdir(path)  # noqa: PTH112  (Path's may raise)
                return "a folder" if is_folder else ("file", path.name)
            return path.as_posix() if isinstance(value, PurePath) else value
        return value

    def _contents(self, value: Any) -> Any:
        """What counts of an object, as simpler values to walk through next."""
        if isinstance(value, ModuleType):
            return members(value) if self._is_users(value.__name__) else value.__name__
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, MethodType):
            return [value.__self__, value.__func__]
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, property):
            return value.fget
        if isinstance(value, functools.cached_property):
            return value.func
        if hasattr(type(value), "__get__") and hasattr(value, "__wrapped__"):  # lru_cache, njit, staticmethod
            if hasattr(type(value), "cache_clear"):
                self.caches.append(value)
            if type(value).__name__ == "CPUDispatcher":
                self.jitted.append(value)
            return value.__wrapped__
        if type(value) is dict:
            return list(value.items())
        if is_built_in(value):
            kind = getattr(value, "kind", type(value).__name__)
            return [kind, getattr(value, "revision", 1), sorted(settings_of(value).items())]
        return self._instance(value)

    def _function(self, function: FunctionType) -> Any:
        if hasattr(function, "registry"):  # The closure of a singledispatch function holds a cache.
            return list(function.registry.items())
        closure = [_cell_value(cell) for cell in function.__closure__ or ()]
        given = [function.__defaults__, function.__kwdefaults__]
        if self.trust_revisions and hasattr(function, "revision"):
            return ["revision", function.revision, given, closure]
        homes = function.__module__, function.__globals__.get("__name__")  # They differ under `wraps`.
        if not any([self._is_users(home) for home in homes]):  # noqa: C419  (both modules must be noted)
            return [_library_name(function), closure if "<locals>" in function.__qualname__ else None]
        text, found, names = self._code(function, closure)
        imported = list(code.imported_modules(function))
        self.imports.update(name.partition(".")[0] for name in imported)
        uses = [self._through_module(value, names) for value in [*found, *_users_modules(imported)]]
        return [text, given, uses, members(function)]

    def _code(self, function: FunctionType, closure: list[Any]) -> tuple[Any, list[Any], list[str]]:
        """A function's text, the values that it names, and the names of the attributes that it may read."""
        anonymous = 1 if function is self._estimator else 0
        if function is type(self._estimator).__call__:
            anonymous = 2  # These are `self` and the data.
        from_source = self.by_source and code.from_source(function, anonymous)
        text, free = from_source or code.from_bytecode(function, anonymous)
        self.found_code = True
        enclosed = dict(zip(function.__code__.co_freevars, closure, strict=True))
        found = code.named_globals(function, sorted(code.global_names(function.__code__)))
        names = {name for part in code.nested(function.__code__) for name in part.co_names}
        return text, [*found, *(enclosed[name] for name in free)], sorted(names)

    def _through_module(self, value: Any, names: list[str]) -> Any:
        """Narrow a user's module to the members that the code names, so that editing others is no change.

        The whole module counts if the code names none of them, or may reach any through `getattr` or `vars`.
        """
        if not (isinstance(value, ModuleType) and self._is_users(value.__name__)):
            return value
        held = vars(value)
        used = [name for name in names if name in held]
        if not used or {"getattr", "vars", "__dict__"} & set(names):
            return value
        return [self._through_module(held[name], [n for n in names if n != name]) for name in used]

    def _class(self, cls: type) -> Any:
        if not self._is_users(cls.__module__):
            return [_library_name(cls), getattr(cls, "revision", None)]
        return [cls.__bases__, sorted(self._written_in(cls), key=lambda item: item[0])]

    def _written_in(self, cls: type) -> Iterator[tuple[str, Any]]:
        """What the user wrote in a class. What Python adds is left out, since it differs between versions."""
        fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
        added = added_fields(cls)
        released = [field for field in fields if field.name not in added]
        factories = [f.default_factory for f in released if f.default_factory is not dataclasses.MISSING]
        yield "", [[field.name for field in released], factories]
        for name, member in self._attributes(cls).items():
            function = getattr(member, "__func__", member)
            special = name.startswith("__") or name in ("_abc_impl", *vars(cls).get("_fields", ()))
            special |= issubclass(cls, enum.Enum) or (name in added and inspect.ismemberdescriptor(member))
            if not isinstance(function, FunctionType):
                if not special or isinstance(member, cls | property):
                    yield name, member
            elif _is_written(function, generating=bool(released) or issubclass(cls, tuple)):
                yield name, member

    def _attributes(self, cls: type) -> dict[str, Any]:
        """The attributes of a class, as they would be without its `added_fields`.

        The methods that `dataclass` generates, such as `__init__`, name every field. They count for a class
        without fields, and in format 1, so they are taken from a twin that lacks the added fields.
        """
        attributes = dict(vars(cls))
        if "__dataclass_params__" in attributes and added_fields(cls):
            twin = _without_added_fields(cls)
            self._seen[id(twin)] = self._seen[id(cls)][0], twin
            attributes |= {name: m for name, m in vars(twin).items() if _is_generated(attributes.get(name))}
        return attributes

    def _instance(self, value: Any) -> Any:
        if isinstance(value, _GENERATORS):  # The engine seeds it, so its state does not matter.
            if not any(value is shared for shared in GLOBAL_GENERATORS.values()):
                self.generators.append(value)
            return type(getattr(value, "bit_generator", value))
        if isinstance(value, enum.Enum):
            return [type(value), value.name, value.value]
        if is_model(value):
            return [type(value), sorted(value.get_params(deep=False).items())]
        if name := _scipy_name(getattr(value, "dist", value)):
            return [name, getattr(value, "args", ()), getattr(value, "kwds", {}), value.random_state]
        if is_pandas(value):  # The pickles of pandas vary with its caches.
            columns = [column for _, column in value.items()] if value.ndim == 2 else [value]
            return [_column(column) for column in (*value.axes, *columns)]
        return self._reduced(value)

    def _reduced(self, value: Any) -> Any:
        """Any other object counts by its class and by the state that pickle would save."""
        if isinstance(value, Mapping):
            return [type(value), list(value.items()), members(value)]
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # It may be a lock, a file, or a compiled wrapper of Python functions.
            return [type(value), [part for part in gc.get_referents(value) if isinstance(part, FunctionType)]]
        if isinstance(reduced, str):
            return reduced
        if len(reduced) > 2:
            reduced = (*reduced[:2], _without_added_defaults(value, reduced[2]), *reduced[3:])
        return [type(value), *(list(part) if isinstance(part, Iterator) else part for part in reduced[1:])]

    def _is_users(self, name: str | None) -> bool:
        """Whether the module `name` is the user's own, and not installed. If so, note it in `modules`."""
        module = sys.modules.get(name or "")
        if module is None or name == "__main__":
            return True
        place = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", [])), None)
        if place is None or is_installed(place):
            return False
        self.modules.add(module)
        return True


def settings_of(value: Any) -> dict[str, Any]:
    """The fields of a built-in dataclass that differ from their defaults.

    Leaving out defaults lets a release add a field without outdating existing stores.
    """
    unset = _added_defaults(value)
    fields = [field for field in dataclasses.fields(value) if field.compare and field.name not in unset]
    pairs = ((field, getattr(value, field.name)) for field in fields)
    return {f.name: v for f, v in pairs if not (isinstance(v, (*SCALARS, tuple)) and v == f.default)}


def added_fields(cls: type) -> dict[str, Any]:
    """The fields of `cls` that one of our dataclasses declares with `metadata={"added": VERSION}`.

    A user's subclass inherits such a field without any change to the user's code. So the field counts in a
    fingerprint only where an instance gives it another value than its default.
    """
    fields: dict[str, Any] = getattr(cls, "__dataclass_fields__", {})
    return {
        name: field
        for base in (cls.__mro__ if fields else ())
        if base.__module__.startswith("simstudy.")
        for name, field in vars(base).get("__dataclass_fields__", {}).items()
        if "added" in field.metadata and fields.get(name) is field
    }


def _without_added_fields(cls: Any) -> type:
    """A bare dataclass with the options of `cls`, and with its fields other than the `added_fields`."""
    fields = {f.name: copy.copy(f) for f in dataclasses.fields(cls) if f.name not in added_fields(cls)}
    namespace = {"__module__": cls.__module__, "__annotations__": {n: f.type for n, f in fields.items()}}
    if hasattr(cls, "__post_init__"):
        namespace["__post_init__"] = cls.__post_init__
    options = {n: getattr(cls.__dataclass_params__, n) for n in ("eq", "order", "unsafe_hash", "frozen")}
    return dataclasses.dataclass(**options)(type(cls.__name__, (), namespace | fields))


def _is_generated(member: Any) -> bool:
    return isinstance(member, FunctionType) and member.__code__.co_filename == "<string>"


def _added_defaults(value: Any) -> set[str]:
    """The names of the `added_fields` that have their default in the instance `value`."""
    names = set()
    for name, field in added_fields(type(value)).items():
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        given = getattr(value, name, default)
        if given is default or (type(given) is type(default) and (given == default) is True):
            names.add(name)
    return names


def _without_added_defaults(value: Any, state: Any) -> Any:
    """The pickled `state` of `value`, as it would be if its `_added_defaults` had never been added."""
    if not (unset := _added_defaults(value)):
        return state
    if isinstance(state, dict):  # Pickle gives None for an instance without attributes.
        return {name: item for name, item in state.items() if name not in unset} or None
    if getattr(value.__getstate__, "__module__", "") == "dataclasses":  # With slots, it is a list.
        return [item for f, item in zip(dataclasses.fields(value), state, strict=True) if f.name not in unset]
    return state


def is_built_in(value: Any) -> bool:
    """Whether `value` is an instance of one of our own dataclasses, and not of a user's subclass."""
    return dataclasses.is_dataclass(value) and type(value).__module__.startswith("simstudy.")


def is_pandas(value: Any) -> bool:
    """Whether `value` is a DataFrame or a Series. This does not import pandas."""
    return hasattr(value, "to_numpy") and hasattr(value, "axes")


def is_model(value: Any) -> bool:
    """Whether `value` is a model in the style of scikit-learn, which keeps what it has fitted."""
    return callable(getattr(type(value), "get_params", None)) and hasattr(value, "fit")


def members(value: Any) -> list[tuple[str, Any]]:
    return sorted(item for item in getattr(value, "__dict__", {}).items() if not item[0].startswith("__"))


def _column(column: Any) -> Any:
    """The values and categories of a pandas column or index. Text is hashed in one piece, for speed."""
    values, categories = column.to_numpy(), getattr(column.dtype, "categories", None)
    if values.dtype.hasobject and all(isinstance(value, str | float | int | None) for value in values):
        values = np.frombuffer(repr(values.tolist()).encode(), np.uint8)
    return [values, None if categories is None else categories.tolist()]


def _scipy_name(distribution: Any) -> str:
    """The name of a SciPy distribution, or "" for anything else. Its internals change between versions."""
    if not type(distribution).__module__.startswith("scipy.stats."):
        return ""
    name = str(getattr(distribution, "name", ""))
    return name if type(getattr(sys.modules["scipy.stats"], name, None)) is type(distribution) else ""


def _is_written(function: FunctionType, generating: bool) -> bool:
    """Whether the user wrote a method. `generating` says that Python generates some for its class."""
    file = function.__code__.co_filename
    if file == "<string>":
        return not (generating and function.__name__.startswith("__") and function.__name__ != "__call__")
    return not (is_installed(file) and function.__globals__.get("__name__") in sys.stdlib_module_names)


def _library_name(value: Any) -> str:
    return f"{value.__module__.partition('.')[0]}.{value.__qualname__}"


@functools.lru_cache(maxsize=4096)
def is_installed(file: str) -> bool:
    """Whether a file belongs to Python, to an installed library or to simstudy, and so not to the user."""
    path = Path(file).resolve()
    return any(path.is_relative_to(root) for root in _installed_roots())


@functools.cache
def _installed_roots() -> list[Path]:
    roots = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return [Path(root).resolve() for root in [*roots, str(PACKAGE_FOLDER)]]


def _users_modules(names: list[str]) -> Iterator[ModuleType]:
    """Import those of these modules that are the user's own. Libraries are not imported."""
    for name in names:
        with contextlib.suppress(ImportError, ValueError):
            if _would_be_users(name):
                yield importlib.import_module(name)


def _would_be_users(module: str) -> bool:
    spec = importlib.util.find_spec(module.partition(".")[0])
    places = spec and ([spec.origin] if spec.has_location else spec.submodule_search_locations)
    return any(not is_installed(place) for place in places or ())


def _cell_value(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has not been assigned yet.
        return None
