"""Monte Carlo comparisons of estimators, on one core or on a cluster, and published studies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .claims import Claim, Finding, difference, mean, ratio
    from .comparison import compare
    from .figures import plot
    from .repetition import repeat
    from .runs import StudyWarning
    from .statistics import summary
    from .study import Study

# Loaded on first use, so that the command line starts quickly.
_LAZY = {
    "compare": "comparison",
    "repeat": "repetition",
    "summary": "statistics",
    "plot": "figures",
    "Study": "study",
    "StudyWarning": "runs",
    **dict.fromkeys(["Claim", "Finding", "mean", "ratio", "difference"], "claims"),
}

__all__ = [
    "Claim",
    "Finding",
    "Study",
    "StudyWarning",
    "compare",
    "difference",
    "mean",
    "plot",
    "ratio",
    "repeat",
    "summary",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_LAZY[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
