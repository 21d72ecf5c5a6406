"""Logs as people save them, read into tables that estimators take."""

from .reader import read_log

__all__ = ["read_log"]
