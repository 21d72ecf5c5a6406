"""Reproductions of published studies. Each module here declares one or more `Study` objects."""

from __future__ import annotations

from importlib import import_module
from pkgutil import iter_modules

from ..study import Study


def studies() -> dict[str, Study]:
    """Every published study, by name."""
    found: dict[str, Study] = {}
    for module in iter_modules(__path__):
        for value in vars(import_module(f".{module.name}", __name__)).values():
            if isinstance(value, Study) and found.setdefault(value.name, value) is not value:
                raise ValueError(
                    f"Two studies are called {value.name!r}. Rename the one in {module.name}.py."
                )
    return dict(sorted(found.items()))
