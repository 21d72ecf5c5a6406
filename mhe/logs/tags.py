"""Logs that lie side by side in one table, each with its own time, as a historian exports its tags."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from . import labels
from .cells import is_number
from .columns import usual_stamp
from .table import Table

# What a program adds to tell equal labels apart.
_COUNTER = re.compile(r"(?<=..)[ ._]?\d+$")


def separate_logs(table: Table, wanted: Sequence[str]) -> list[Table]:
    """A table for each time column that ``wanted`` signals follow. With none wanted, every column counts."""
    used = {k for found in labels.match(wanted, table.labels).values() for k in found}
    starts = _time_columns(table, used)
    spans = [list(range(*pair)) for pair in pairwise([*starts, len(table.labels)])]
    if len(spans) < 2 or any(len(span) < 2 for span in spans) or any(k < starts[0] for k in used):
        return [table]
    spans = [span for span in spans if used.intersection(span) or not wanted]
    filled = [span for span in spans if table.sample(span[0], 1)]
    if not filled:
        return [table]
    filled[0] += [k for span in spans if span not in filled for k in span[1:]]
    logs = map(table.only, filled)
    return [
        replace(
            log, labels=[_COUNTER.sub("", log.labels[0]), *log.labels[1:]], notes=[] if k else table.notes
        )
        for k, log in enumerate(logs)
    ]


def _time_columns(table: Table, used: set[int]) -> list[int]:
    """The columns with the label of the first time, if they all hold the same kind of time."""
    bare = [labels.split_unit(_COUNTER.sub("", label))[0] for label in table.labels]
    free = [k for k, label in enumerate(bare) if label and k not in used]
    first = next(
        (k for k in free if (labels.is_time(bare[k]) and bare[k] != "T") or usual_stamp(table, k)), None
    )
    if first is None:
        return []
    alike = [k for k in free if bare[k] == bare[first]]
    kinds = {_kind(table, k) for k in alike if table.sample(k, 1)}
    return alike if len(kinds) == 1 and None not in kinds else []


def _kind(table: Table, column: int) -> tuple[bool, ...] | None:
    if stamp := usual_stamp(table, column):
        return stamp.day is None, stamp.clock is None
    return () if is_number(table.sample(column, 1)[0]) else None
