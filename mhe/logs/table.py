"""A log's cells before they are read as numbers, and the limits on its size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Cells = NDArray[Any]
TEXT = np.dtypes.StringDType()

MOST_BYTES, MOST_ROWS, MOST_CELLS = 1_000_000_000, 20_000_000, 200_000_000


@dataclass(frozen=True)
class Table:
    """Columns of floats, of trimmed text or of both. ``rows`` numbers the rows as an editor would.

    With ``time_first``, the first column is known to hold the time. With ``open_ended``, the text ended
    inside a line.
    """

    source: str
    labels: list[str]
    columns: list[Cells]
    rows: Cells
    units: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    time_first: bool = False
    open_ended: bool = False

    def part(self, kept: slice | Cells) -> Table:
        """Some of the rows."""
        return replace(self, columns=[column[kept] for column in self.columns], rows=self.rows[kept])

    def only(self, kept: Sequence[int]) -> Table:
        """Some of the columns."""
        labels, columns = [self.labels[k] for k in kept], [self.columns[k] for k in kept]
        units = {new: self.units[old] for new, old in enumerate(kept) if old in self.units}
        return replace(self, labels=labels, columns=columns, units=units)

    def place(self, row: int, column: int) -> str:
        """A cell's address, for a message."""
        return f"{self.source}, row {self.rows[row]}, column {self.labels[column]!r}"

    def sample(self, column: int, most: int = 200) -> list[Any]:
        """The first cells of a column that are not empty."""
        cells = self.columns[column][: 100 * most]
        return list(cells[~is_empty(cells)][:most].tolist())


def is_empty(cells: Cells) -> Cells:
    """Which cells hold nothing."""
    return np.isnan(cells) if cells.dtype.kind == "f" else np.asarray(cells == "")


def check_size(source: str, *, size: int = 0, rows: int = 0, cells: int = 0) -> None:
    """Refuse a log that would not fit in an ordinary computer's memory."""
    for count, most, noun in (
        (size, MOST_BYTES, "bytes"),
        (rows, MOST_ROWS, "rows"),
        (cells, MOST_CELLS, "cells"),
    ):
        if count > most:
            raise ValueError(
                f"{source} holds more than {most:,} {noun}, the limit for a log. Split it, or stream it as "
                "text: mhe run SETUP.py - < LOG."
            )
