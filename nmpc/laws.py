"""A user's own controller: which of the loop's signals each of its arguments gets."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from arrival_cost.roots import Array

_SIGNALS = ("t", "x", "y")
_FORMS = {1: ["x"], 2: ["t", "x"], 3: ["t", "x", "y"]}
_ADVICE = "The controller must be an NMPC that is built, or a function of (x), (t, x) or (t, x, y)"


def control_law(controller: Any) -> Callable[[float, Array, Array], Any]:
    """A user's controller as a function of ``(t, x, y)``."""
    function = getattr(controller, "step", controller)
    if not callable(function) or isinstance(controller, type):
        raise TypeError(f"{_ADVICE}, not {controller!r}.")
    parameters = inspect.signature(function).parameters.values()
    fixed = function.keywords if isinstance(function, partial) else {}
    taken = [
        p
        for p in parameters
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        and (p.default is p.empty or (p.name in _SIGNALS and p.name not in fixed))
    ]
    roles = _roles(taken)
    if not roles or not {*roles} <= {*_SIGNALS}:
        unknown = [role for role in roles if role not in _SIGNALS]
        hint = f" Name its argument {unknown[-1]!r} t, x or y, or give it a value." if unknown else ""
        raise TypeError(f"{_ADVICE}, not {controller!r}.{hint}")
    # By position where possible, since a decorator may take no keywords.
    leading = sum(p is q and p.kind != p.KEYWORD_ONLY for p, q in zip(taken, parameters, strict=False))
    names = [p.name for p in taken[leading:]]

    def law(*signals: Any) -> Any:
        values = [signals[_SIGNALS.index(role)] for role in roles]
        return function(*values[:leading], **dict(zip(names, values[leading:], strict=True)))

    return law


def _roles(parameters: list[inspect.Parameter]) -> list[str]:
    """The signal that each argument gets by its name or its place, or else the name itself."""
    names = ["t" if p.name == "time" else p.name for p in parameters]
    placed = sum(p.kind != p.KEYWORD_ONLY and p.default is p.empty for p in parameters)
    form, claimed = _FORMS.get(placed, []), {*_SIGNALS} & {*names}
    if form and all(
        name == role or not {name, role} & claimed for name, role in zip(names, form, strict=False)
    ):
        return form + names[placed:]
    if placed and names[0] not in _SIGNALS and "x" not in names:
        return ["x", *names[1:]]
    return names
