"""Keeps a worker's copy of the user's modules in step with the caller's.

A pickle only names what such a module holds. The worker imports the module itself, so it would miss values
set since, and would keep old code if it had served an earlier study.
"""

from __future__ import annotations

import importlib
import pickle
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from inspect import isfunction, ismodule, unwrap
from typing import Any, NamedTuple

import cloudpickle

from .fingerprint import PLAIN, fingerprint, is_own, reached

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


def adopt(members: Sequence[Member], *, fresh: bool) -> list[str]:
    """Give this process's modules the caller's values, and return the names of those that still differ.

    What a ``fresh`` import lacks does not count: a reload leaves deleted names behind in the caller.
    """
    differing = []
    for module, path, digest, pickled in members:
        if module not in sys.modules or _digest(_found(module, path)) == digest:
            continue
        with suppress(Exception):
            value = pickle.loads(pickled)
            setattr(_found(module, path[:-1]), path[-1], value)
            if not isfunction(value) or _digest(value) == digest:
                continue
        if not fresh or _found(module, path) is not None:
            differing.append(".".join([module, *path]))
    return differing


def forget(members: Sequence[Member]) -> None:
    """Have the members' packages imported afresh."""
    packages = {member.module.partition(".")[0] for member in members}
    for name in [name for name in sys.modules if name.partition(".")[0] in packages and is_own(name)]:
        del sys.modules[name]
    importlib.invalidate_caches()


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
        elif ismodule(value) or (name.startswith("__") and not isfunction(value)):
            continue
        elif type(value) in PLAIN or id(value) in used:
            yield (*path, name), value


def _found(module: str, path: tuple[str, ...]) -> Any:
    found: Any = sys.modules[module]
    for name in path:
        found = getattr(found, "__dict__", {}).get(name)
    return found


def _digest(value: Any) -> str:
    with suppress(TypeError):
        if isfunction(value):  # the globals that it names are members of their own
            return fingerprint(getattr(unwrap(value), "__code__", None))
        return fingerprint(value)
    return ""


def _pickled(value: Any) -> bytes:
    with suppress(Exception):
        if len(pickled := bytes(cloudpickle.dumps(value))) <= _LARGEST_SENT:
            return pickled
    return b""
