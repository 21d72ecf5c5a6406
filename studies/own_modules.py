"""Keeps a worker's copy of the user's modules in step with the caller's.

A pickle only names what such a module holds. The worker imports the module itself, so it would miss values
set since, and would keep the old module if it had served an earlier study.
"""

from __future__ import annotations

import importlib
import pickle
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from inspect import isfunction, ismodule, unwrap
from types import FunctionType
from typing import Any, NamedTuple

import cloudpickle

from .fingerprint import PLAIN, bound_values, fingerprint, is_own, reached

_LARGEST_SENT = 1_000_000


class Member(NamedTuple):
    """A value of one of the caller's modules, or of a class in it. ``pickled`` is empty if it cannot be sent."""

    module: str
    path: tuple[str, ...]
    digest: str
    pickled: bytes


def members_used(setups: Iterable[Any]) -> list[Member]:
    """What the set-ups use of the user's modules, as it is now."""
    used = reached(setups)
    names = {
        item.__name__ if ismodule(item) else item.__module__
        for item in used.values()
        if ismodule(item) or isfunction(item) or isinstance(item, type)
    }
    return [
        Member(name, path, digest, _pickled(value))
        for name in sorted(filter(is_own, names))
        for path, value in _values(sys.modules[name], name, (), used)
        if (digest := _digest(value))
    ]


def adopt(members: Sequence[Member]) -> list[str]:
    """Import the members' modules afresh with the caller's values. Returns the names that still differ.

    What the fresh import lacks does not count: a reload leaves deleted names behind in the caller.
    """
    _import_afresh({member.module for member in members})
    doubtful = []
    for member in (member for member in members if member.module in sys.modules):
        module, path, digest, pickled = member
        if _digest(_found(module, path)) == digest:
            continue
        with suppress(Exception):
            setattr(_found(module, path[:-1]), path[-1], value := pickle.loads(pickled))
            if _function(value) is None:  # A function may have been sent by name alone.
                continue
        doubtful.append(member)
    return [
        ".".join([module, *path])
        for module, path, digest, _ in doubtful
        if (value := _found(module, path)) is not None and _digest(value) != digest
    ]


def _import_afresh(modules: set[str]) -> None:
    packages = {module.partition(".")[0] for module in modules}
    for name in [name for name in sys.modules if name.partition(".")[0] in packages and is_own(name)]:
        del sys.modules[name]
    importlib.invalidate_caches()
    for module in sorted(modules):
        with suppress(ImportError):  # If the study needs the module, loading it will say so.
            importlib.import_module(module)


def _values(
    owner: Any, module: str, path: tuple[str, ...], used: Collection[int]
) -> Iterator[tuple[tuple[str, ...], Any]]:
    for name, value in list(vars(owner).items()):
        if isinstance(value, type):
            if id(value) in used and (value.__module__, value.__qualname__) == (
                module,
                ".".join([*path, name]),
            ):
                yield from _values(value, module, (*path, name), used)
        elif ismodule(value) or (name.startswith("__") and _function(value) is None):
            continue
        elif type(value) in PLAIN or id(value) in used:
            yield (*path, name), value


def _found(module: str, path: tuple[str, ...]) -> Any:
    found: Any = sys.modules[module]
    for name in path:
        found = getattr(found, "__dict__", {}).get(name)
    return found


def _function(value: Any) -> FunctionType | None:
    """The function that a member is, or wraps as a property, a static method or a cache does."""
    inner: Any = value.fget if isinstance(value, property) else value
    inner = unwrap(inner.func if isinstance(inner, cached_property) else inner)
    return inner if isfunction(inner) else None


def _digest(value: Any) -> str:
    """A function's digest leaves out the globals that it names, which are members of their own."""
    if (function := _function(value)) is not None:
        return "".join(map(_digest, (function.__code__, bound_values(function))))
    with suppress(TypeError):
        return fingerprint(value)
    return ""


def _pickled(value: Any) -> bytes:
    with suppress(Exception):
        if len(pickled := bytes(cloudpickle.dumps(value))) <= _LARGEST_SENT:
            return pickled
    return b""
