"""Keeps a worker's copy of the user's modules in step with the caller's.

A pickle only names what such a module holds. The worker imports the module itself, so it would miss values
set since, and would keep the old module if it had served an earlier study.
"""

from __future__ import annotations

import importlib
import pickle
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from inspect import isfunction, ismodule, unwrap
from types import FunctionType
from typing import Any, NamedTuple

import cloudpickle

from .fingerprint import PLAIN, bound_values, fingerprint, is_own, reached

_LARGEST_SENT = 1_000_000
# Ends the path to a function's defaults and closure.
_BOUND = "<bound>"


class Member(NamedTuple):
    """A value of one of the caller's modules, or of a class in it. ``pickled`` is empty if it cannot be sent."""

    module: str
    path: tuple[str, ...]
    digest: str
    pickled: bytes


class Usage(NamedTuple):
    """What a study uses of the user's modules. ``whole`` names those that it holds as modules."""

    members: list[Member]
    whole: list[str]


def usage(setups: Iterable[Any]) -> Usage:
    """What the set-ups use of the user's modules, as it is now."""
    used = reached(setups)
    whole = {item.__name__ for item in used.values() if ismodule(item)}
    homes = {item.__module__ for item in used.values() if isfunction(item) or isinstance(item, type)}
    members = [
        Member(name, path, digest, _pickled(value))
        for name in sorted(filter(is_own, whole | homes))
        for path, value in _values(sys.modules[name], name, (), used)
        if (digest := _digest(value))
    ]
    return Usage(members, sorted(filter(is_own, whole)))


def forget(used: Usage) -> None:
    """Have the user's modules imported afresh: those in use, and all that earlier studies imported."""
    packages, first = {member.module.partition(".")[0] for member in used.members}, _first_modules()
    for name in list(sys.modules):
        if (name not in first or name.partition(".")[0] in packages) and is_own(name):
            del sys.modules[name]
            parent, _, child = name.rpartition(".")
            with suppress(AttributeError):  # A folder without __init__.py stays, and would still hold it.
                delattr(sys.modules.get(parent), child)
    importlib.invalidate_caches()


def adopt(used: Usage) -> list[str]:
    """Give this process's modules the caller's values, and return the names of those that still differ.

    What a fresh import lacks does not count: a reload leaves deleted names behind in the caller.
    """
    for module in used.whole:
        with suppress(ImportError):  # If the study needs the module, its runs will say so.
            importlib.import_module(module)
    doubtful = []
    for member in (member for member in used.members if member.module in sys.modules):
        module, path, digest, pickled = member
        if _digest(_found(module, path)) == digest:
            continue
        with suppress(Exception):
            _assign(_found(module, path[:-1]), path[-1], value := pickle.loads(pickled))
            if _function(value) is None:  # A function may have been sent by name alone.
                continue
        doubtful.append(member)
    return [
        ".".join([module, *path]).removesuffix(f".{_BOUND}")
        for module, path, digest, _ in doubtful
        if (value := _found(module, path)) is not None and _digest(value) != digest
    ]


@cache
def _first_modules() -> frozenset[str]:
    return frozenset(sys.modules)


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
            if (function := _function(value)) and any(bound := bound_values(function)):
                yield (*path, name, _BOUND), bound


def _found(module: str, path: tuple[str, ...]) -> Any:
    found: Any = sys.modules[module]
    for name in path:
        if name == _BOUND:
            return (function := _function(found)) and bound_values(function)
        found = getattr(found, "__dict__", {}).get(name)
    return found


def _assign(owner: Any, name: str, value: Any) -> None:
    if name != _BOUND:
        setattr(owner, name, value)
    elif function := _function(owner):
        function.__defaults__, function.__kwdefaults__, contents = value
        for cell, content in zip(function.__closure__ or (), contents, strict=True):
            cell.cell_contents = content


def _function(value: Any) -> FunctionType | None:
    """The function that a member is, or wraps as a property, a static method or a cache does."""
    inner: Any = value.fget if isinstance(value, property) else value
    inner = unwrap(inner.func if isinstance(inner, cached_property) else inner)
    return inner if isfunction(inner) else None


def _digest(value: Any) -> str:
    """A function's digest is that of its code. What it names or is bound to are members of their own."""
    with suppress(TypeError):
        return fingerprint(function.__code__ if (function := _function(value)) else value)
    return ""


def _pickled(value: Any) -> bytes:
    with suppress(Exception):
        if len(pickled := bytes(cloudpickle.dumps(value))) <= _LARGEST_SENT:
            return pickled
    return b""
