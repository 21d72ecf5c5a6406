"""A digest of a set-up that is the same in every process, and changes whenever a result could.

Pickles will not do: they depend on object identity and hash order, and name a function without its code.
"""

from __future__ import annotations

import dis
import hashlib
import pickle
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from importlib.metadata import version
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import casadi as ca
import numpy as np

import arrival_cost
import mhe
import nmpc

# Code in these is known by its name, since `environment` covers its source.
_TOOLBOX = ("arrival_cost", "mhe", "nmpc")
_INSTALLED = {"site-packages", "dist-packages"}
PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range)
_BOOKKEEPING = {"__doc__", "__module__", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__"}
_BOOKKEEPING |= {"__annotations__", "__dataclass_fields__", "__dataclass_params__", "_abc_impl"}


def fingerprint(value: Any) -> str:
    """The digest of ``value``, or a TypeError if it holds something that cannot be read.

    A function counts with its code, its defaults, its closure and the globals that it names.
    """
    try:
        return _Reader().digest(value)
    except RecursionError:
        raise TypeError("it is nested too deeply") from None


def reached(values: Iterable[Any]) -> dict[int, Any]:
    """By id, the objects that the values' fingerprints cover, as far as they can be read."""
    reader = _Reader()
    for value in values:
        reader.lenient_digest(value)
    return {key: item for key, (item, _) in reader.read.items()}


def bound_values(function: FunctionType) -> list[Any]:
    """A function's defaults, its keyword defaults, and what its closure holds."""
    cells = []
    for cell in function.__closure__ or ():
        try:
            cells.append(cell.cell_contents)
        except ValueError:
            cells.append("unset")
    return [function.__defaults__, function.__kwdefaults__, cells]


def is_own(module: str) -> bool:
    """Whether a loaded module is Python source that the user is working on, other than the main script."""
    file = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    return (
        module != "__main__"
        and module.partition(".")[0] not in ("mhe_models", "mhe_studies")
        and file.suffix == ".py"
        and not _INSTALLED & set(file.parts)
        and _library_version(module) is None
    )


@cache
def environment() -> str:
    """The digest of the toolbox's own source and of its numerical libraries' versions."""
    folders = [Path(package.__file__ or "").parent for package in (arrival_cost, mhe, nmpc)]
    files = [
        file
        for folder in folders
        for file in sorted(folder.rglob("*.*"))
        if file.suffix in (".py", ".c", ".h")
    ]
    files += [Path(__file__).with_name(name) for name in ("trials.py", "scoring.py")]
    return fingerprint([[file.read_bytes() for file in files], *map(version, ("numpy", "scipy", "casadi"))])


@cache
def _library_version(module: str | None) -> str | None:
    """The version of an installed library, or None for the user's own code."""
    top = (module or "__main__").partition(".")[0]
    if top in _TOOLBOX or top in sys.builtin_module_names:
        return ""
    file = getattr(sys.modules.get(top), "__file__", None)
    if top == "__main__" or file is None:
        return None
    if top in sys.stdlib_module_names and Path(file).is_relative_to(sysconfig.get_path("stdlib")):
        return ""
    # A package without a version may be the user's own, installed again after each edit.
    stated = getattr(sys.modules[top], "__version__", None)
    return str(stated) if stated and _INSTALLED & set(Path(file).parts) else None


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


class _Reader:
    def __init__(self) -> None:
        self._open: list[int] = []
        self.read: dict[int, tuple[Any, str]] = {}

    def lenient_digest(self, value: Any) -> str:
        """The digest, or nothing if the value cannot be read."""
        depth = len(self._open)
        with suppress(TypeError, RecursionError):
            return self.digest(value)
        del self._open[depth:]
        return ""

    def digest(self, value: Any) -> str:
        if type(value) in PLAIN:
            return hashlib.sha256(value if type(value) is bytes else ascii(value).encode()).hexdigest()
        if id(value) in self.read:
            return self.read[id(value)][1]
        if id(value) in self._open:
            return f"cycle {len(self._open) - self._open.index(id(value))}"
        self._open.append(id(value))
        parts = [type(value).__name__, *map(self.digest, self._parts(value))]
        self._open.pop()
        digest = hashlib.sha256(" ".join(parts).encode()).hexdigest()
        self.read[id(value)] = value, digest  # holding the value keeps its id from being used again
        return digest

    def _parts(self, value: Any) -> list[Any]:
        if type(value) in (list, tuple):
            return list(value)
        if type(value) is dict or type(value).__name__ == "mappingproxy":
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, np.ndarray | np.generic) and not np.ma.isMaskedArray(value):
            return [
                str(value.dtype),
                value.shape,
                value.tolist() if value.dtype.hasobject else value.tobytes(),
            ]
        if isinstance(value, ca.Function):
            return [value.serialize()]
        if isinstance(value, mhe.Plant | nmpc.NMPC):
            own = {} if _library_version(type(value).__module__) is not None else _own_attributes(value)
            return [type(value), value._setup(), own]
        if isinstance(value, partial):
            return [value.func, value.args, sorted(value.keywords.items())]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, ModuleType):
            library = _library_version(value.__name__)
            return [value.__name__, self._contents(value) if library is None else library]
        if isinstance(value, CodeType):
            counts = (value.co_argcount, value.co_kwonlyargcount, value.co_flags & 0x0C)
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames, counts]
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            if (library := _library_version(value.__module__)) is not None:
                return [value.__module__, value.__qualname__, library]
            members = [(name, item) for name, item in vars(value).items() if name not in _BOOKKEEPING]
            return [value.__name__, value.__bases__, sorted(members)]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, cached_property):
            return [value.func]
        if hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        return self._instance(value)

    def _contents(self, module: ModuleType) -> list[Any]:
        """The source and the members of one of the user's modules, which may be handed on and read anywhere."""
        file, own = Path(getattr(module, "__file__", None) or ""), is_own(module.__name__)
        members = {
            name: self.lenient_digest(item)
            for name, item in list(vars(module).items())
            if name[0] != "_" and (own or isinstance(item, (*PLAIN, np.ndarray, np.generic)))
        }
        return [file.read_bytes() if file.is_file() else None, members]

    def _function(self, function: FunctionType) -> list[Any]:
        *_, cells = given = bound_values(function)
        if (library := _library_version(function.__module__)) is not None:
            made = given if "<locals>" in function.__qualname__ else []
            return [function.__module__, function.__qualname__, library, made]
        steps = [step for code in _codes(function.__code__) for step in dis.get_instructions(code)]
        named = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        used = {name: function.__globals__[name] for name in sorted(named & function.__globals__.keys())}
        attributes = {name for code in _codes(function.__code__) for name in code.co_names}
        imported = list(_imported(function, steps))
        members = [_members(item, attributes, ()) for item in (*used.values(), *cells)]
        return [function.__code__, given, used, members, imported, vars(function)]

    def _instance(self, value: Any) -> list[Any]:
        if type(value).__module__ == "pandas" and hasattr(value, "iloc"):
            return [value.to_numpy(), list(value.index), list(getattr(value, "columns", ()))]
        try:
            reduced = value.__reduce_ex__(4)
        except (TypeError, ValueError, RuntimeError, NotImplementedError, pickle.PicklingError) as error:
            raise TypeError(f"it holds a {type(value).__name__}") from error
        if isinstance(reduced, str):
            return [getattr(value, "__module__", None), reduced]
        parts: list[Any] = [*reduced, None]
        maker, arguments, state, *items = parts
        if isinstance(state, Mapping):
            kind = type(value)
            state = sorted(
                pair
                for pair in state.items()
                if not isinstance(getattr(kind, pair[0], None), cached_property)
            )
        return [maker, arguments, state, [list(part) for part in items[:2] if part is not None]]


def _own_attributes(value: Any) -> dict[str, Any]:
    """What a user's subclass of a plant or a controller has added, as far as can be told."""
    running = ("plan", "x", "seed", *(("_planner",) if isinstance(value, nmpc.NMPC) else ()))
    return {name: item for name, item in vars(value).items() if name not in running and name[0] != "_"}


def _members(module: Any, names: set[str], seen: tuple[Any, ...]) -> list[Any]:
    """The named members of one of the user's own modules, and of the modules among them."""
    if not isinstance(module, ModuleType) or module in seen or _library_version(module.__name__) is not None:
        return []
    found = [(name, getattr(module, name)) for name in sorted(names) if hasattr(module, name)]
    return [found, [_members(item, names, (*seen, module)) for _, item in found]]


def _imported(function: FunctionType, steps: Sequence[dis.Instruction]) -> Iterator[ModuleType]:
    """The modules that a function imports as it runs, but for installed libraries. They are imported now."""
    steps = [step for step in steps if step.opname != "EXTENDED_ARG"]
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname != "IMPORT_NAME":
            continue
        with suppress(Exception):  # A module that fails will do so in the run too.
            name = resolve_name("." * level.argval + step.argval, function.__globals__.get("__package__"))
            top = name.partition(".")[0]
            if top in _TOOLBOX or top in sys.stdlib_module_names or not (spec := find_spec(top)):
                continue
            if not _INSTALLED & set(Path(spec.origin or "").parts):
                yield (module := __import__(name, fromlist=members.argval or ["__name__"]))
                parts = (getattr(module, member, None) for member in members.argval or ())
                yield from (part for part in parts if isinstance(part, ModuleType))
