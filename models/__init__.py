"""Benchmark plants, each with its nominal scenario."""

from .batch import batch_reactor
from .case import Case

__all__ = ["Case", "batch_reactor"]
