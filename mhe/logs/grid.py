"""Where the header and the data lie in rows of cells, whether from a text file or a sheet."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from . import labels
from .cells import is_gap, is_number
from .dates import is_date
from .table import TEXT, Cells, Table

Row = tuple[int, list[Any]]

# The header must lie within this many rows of the top.
HEAD = 500
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)|//")


@dataclass(frozen=True)
class Header:
    """A table's labels, the row that they end in, and how many of the wanted names they hold."""

    labels: list[str]
    row: int
    hits: int
    has_data: bool


def _is_value(cell: Any) -> bool:
    return is_number(cell) or is_date(cell)


def _is_no_label(cell: Any) -> bool:
    """Whether a cell is a value, and not one such as No or On that may as well be a label."""
    return _is_value(cell) and not str(cell).isalpha()


def _is_data(cells: list[Any]) -> bool:
    filled = [cell for cell in cells if not (isinstance(cell, str) and is_gap(cell))]
    values = sum(map(_is_value, filled))
    return 2 * values > len(filled) or (len(filled) > 1 and _is_no_label(filled[0]))


def find_header(rows: Sequence[Row], wanted: Sequence[str]) -> Header | None:
    """The row with most of the ``wanted`` names, then a time, then most labels, above the first data."""
    best, best_score, run = None, (0, 0, False, 0), 0
    data = [_is_data(cells) for _, cells in rows]
    for k, (row, cells) in enumerate(rows):
        run = run + 1 if data[k] else 0
        if best and run >= 3:
            break
        names = [labels.tidy(str(cell)) for cell in cells]
        while names and not names[-1]:
            names.pop()
        if data[k] or not names:
            continue
        hits, count = len(labels.match(wanted, names)), len(set(filter(None, names)))
        # A line such as "Date:, 2024-01-01" describes the log, and does not head it.
        plain = not any(map(_is_no_label, cells))
        score = (hits, plain, count > 1 and any(map(labels.is_time, names)), count)
        if score > best_score:
            best, best_score = Header(names, row, hits, any(data[k:])), score
    return best


class Body:
    """Turns the rows under a header into tables, a block at a time."""

    def __init__(self, source: str, header: Header, *, text: bool) -> None:
        self._source, self._labels, self._text = source, header.labels, text
        self._header_row, self._started = header.row, False
        self._units: dict[int, str] = {}
        self._spare: list[int] = []
        self._width = len(header.labels)
        self._notes: list[str] = []
        self._short = False

    def table(self, rows: Sequence[Row]) -> Table:
        """The data among these rows."""
        kept = [row for row in rows if row[1] and row[0] > self._header_row and not self._is_aside(row[1])]
        if not self._started:
            kept = self._begin(kept)
        width = self._width + len(self._spare)
        if any(len(cells) != width for _, cells in kept) or self._spare:
            kept = [(row, self._fitted(row, cells)) for row, cells in kept]
        columns = list(zip_longest(*(cells for _, cells in kept), fillvalue="")) or [()] * self._width
        numbers = np.array([row for row, _ in kept], dtype=int)
        return Table(
            self._source, self._labels, list(map(self._array, columns)), numbers, self._units, self._notes
        )

    def _array(self, cells: Sequence[Any]) -> Cells:
        return np.strings.strip(np.array(cells, dtype=TEXT)) if self._text else np.array(cells, dtype=object)

    def _is_aside(self, cells: list[Any]) -> bool:
        """Whether a row is blank or a comment, or the header again where logs were joined."""
        first = cells[0]
        if not isinstance(first, str) or first[:1].isdigit():
            return False
        if (len(cells) == 1 and first.isspace()) or _COMMENT.match(first):
            return True
        return all(
            labels.tidy(str(cell)) == label for cell, label in zip(cells, self._labels, strict=False)
        ) and (len(cells) >= self._width)

    def _begin(self, rows: list[Row]) -> list[Row]:
        """Pass over the rows of units, and see whether the data have fields that the header lacks."""
        for k, (_, raw) in enumerate(rows):
            cells = [cell.strip() if isinstance(cell, str) else cell for cell in raw]
            if not any(cell != "" for cell in cells) and self._width > 1:
                continue
            values = [cell for cell in cells if _is_value(cell) and cell != "1"] or _is_value(cells[0])
            words = [cell for cell in cells if isinstance(cell, str) and cell.isalpha()]
            if values or (all(map(is_gap, cells)) and "Value" not in words and set(cells) - {""} != {"-"}):
                self._started = True
                self._spare = self._spare_fields([cells for _, cells in rows[k : k + 100]])
                return rows[k:]
            self._units |= {column: str(cell) for column, cell in enumerate(cells) if cell != ""}
        return []

    def _spare_fields(self, rows: list[list[Any]]) -> list[int]:
        """Fields that are always empty, if without them the rows match a header that is too short."""
        filled = [{k for k, cell in enumerate(cells) if str(cell).strip()} for cells in rows]
        usual = Counter(max(fields, default=-1) + 1 for fields in filled).most_common(1)[0][0]
        empty = sorted(set(range(usual)).difference(*filled))
        return empty if usual - len(empty) == self._width and all(self._labels) else []

    def _fitted(self, row: int, cells: list[Any]) -> list[Any]:
        fields = [cell for k, cell in enumerate(cells) if k not in self._spare] if self._spare else cells
        extra = fields[self._width :] + [cells[k] for k in self._spare if k < len(cells)]
        if any(str(cell).strip() for cell in extra):
            raise ValueError(
                f"{self._source}, row {row} has {len(cells)} fields, but the header in row "
                f"{self._header_row} has {self._width}. Label every column, and quote any cell that holds "
                "the separator."
            )
        if len(fields) < self._width and self._text and not self._short and any(map(_is_value, fields)):
            self._short = True
            self._notes.append(
                f"{self._source}: cells missing at the end of a row (first in row {row}) are gaps."
            )
        return fields[: self._width] + [""] * (self._width - len(fields))


def no_header(source: str) -> ValueError:
    """The error for a log whose header was not found."""
    return ValueError(
        f"{source} has no row of column names in its first {HEAD} rows. Begin it with one, such as t,T1,Q1."
    )
