"""A file as a table, whatever its name: text, an Excel workbook, Parquet or a MATLAB file."""

from __future__ import annotations

import io
import os
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import chain, islice
from math import prod
from typing import IO, Any, TypeAlias

import numpy as np

from ..arguments import listed
from . import labels
from .grid import HEAD, Body, Row, find_header, no_header
from .options import Options
from .table import MOST_BYTES, TEXT, Cells, Table, check_size
from .text import text_tables

File: TypeAlias = str | os.PathLike[str] | IO[Any]
# Takes a file's name, the bytes parsed and the bytes in all.
Progress: TypeAlias = Callable[[str, int, int], None]


def _content(path: File) -> tuple[str, bytes]:
    if isinstance(path, str | os.PathLike):
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_size(os.fspath(path), size=size)
            return os.fspath(path), file.read(size or MOST_BYTES + 1)  # A pipe has no size.
    if not hasattr(path, "read"):
        raise TypeError(f"A log must be a path or an open file, not {type(path).__name__}.")
    content = path.read(MOST_BYTES + 1)
    # The byte order mark keeps the option `encoding` off text that is already decoded.
    data = content.removeprefix("\ufeff").encode("utf-8-sig") if isinstance(content, str) else content
    return str(getattr(path, "name", "the log")), data


def read_table(
    path: File, wanted: Sequence[str], options: Options, progress: Progress | None = None
) -> Table:
    """The cells of a file. ``wanted`` names columns, which helps to find the header and the sheet."""
    source, content = _content(path)
    check_size(source, size=len(content))
    if content.startswith(b"PK\x03\x04"):
        return _workbook(source, content, wanted, options.sheet)
    if content.startswith(b"PAR1") and b"\0" in content:
        return _parquet(source, content)
    if (content.startswith(b"MATLAB") or source.lower().endswith(".mat")) and b"\0" in content[:200]:
        return _matlab(source, content, wanted)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{source} is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    rows = max(content.count(b"\n"), content.count(b"\r") // 2)
    check_size(source, rows=rows, cells=rows + max(map(content.count, (b",", b";", b"\t"))))
    text = io.BytesIO(content)

    def read(size: int) -> bytes:
        if progress:
            progress(source, text.tell(), len(content))
        return text.read(size)

    return _joined(list(text_tables(source, read, wanted, options.encoding, live=False)))


def _joined(tables: list[Table]) -> Table:
    columns = [np.concatenate(parts) for parts in zip(*(table.columns for table in tables), strict=True)]
    return replace(tables[-1], columns=columns, rows=np.concatenate([table.rows for table in tables]))


@contextmanager
def _parsing(source: str, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:  # Damage surfaces as any error of the library that parses the format.
        raise ValueError(f"{source} is damaged, or is not {kind} ({error}). Export it again.") from error


def _workbook(source: str, content: bytes, wanted: Sequence[str], sheet: str | None) -> Table:
    import openpyxl

    with _parsing(source, "an xlsx workbook"):
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
    check_size(source, size=unpacked)
    with _parsing(source, "an xlsx workbook"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {page.title: _sheet_rows(page) for page in book.worksheets}
        heads = {title: list(islice(rows, HEAD)) for title, rows in sheets.items()}
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{source} has no sheet {sheet!r} (found: {listed(sheets)}). Correct --sheet.")
    headers = {
        title: header
        for title, head in heads.items()
        if sheet in (None, title) and (header := find_header(head, wanted))
    }
    if not headers:
        raise no_header(source)
    scores = {title: (header.hits, header.has_data) for title, header in headers.items()}
    title, *rivals = (title for title, score in scores.items() if score == max(scores.values()))
    if rivals:
        raise ValueError(
            f"{source} has logs in the sheets {listed([title, *rivals])}. Choose one with --sheet."
        )
    with _parsing(source, "an xlsx workbook"):
        rows = list(chain(heads[title], sheets[title]))
    return Body(source, headers[title], text=False).table(rows)


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    from openpyxl.utils.datetime import to_excel

    def elapsed(value: Any) -> Any:
        # In a format such as h:mm, hours past the first day come as dates in 1900.
        in_1900 = isinstance(value, datetime) and value.year == 1900
        return timedelta(days=to_excel(value)) if in_1900 else value

    sheet.reset_dimensions()  # Some programs write wrong ones.
    for row, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        yield row, [_cell(elapsed(cell)) for cell in cells] or [""]


def _cell(value: Any) -> str | float:
    if isinstance(value, timedelta):
        return f"0 days 0:00:{value.total_seconds():09.6f}"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float):
        return float(value) if value == value else ""
    return "" if value is None else str(value).strip()


def _parquet(source: str, content: bytes) -> Table:
    try:
        import pyarrow.parquet as pq
    except ImportError:
        raise ValueError(f"{source} is a Parquet file, which needs pyarrow: pip install pyarrow.") from None
    with _parsing(source, "a Parquet file"):
        file = pq.ParquetFile(io.BytesIO(content))
    check_size(source, rows=file.metadata.num_rows, cells=file.metadata.num_rows * file.metadata.num_columns)
    with _parsing(source, "a Parquet file"):
        frame = file.read().to_pandas()
        counts_rows = frame.index.name is None and np.array_equal(frame.index, np.arange(len(frame)))
        frame = frame.reset_index(drop=counts_rows or frame.index.name in frame.columns)
        return _named(source, {str(label): _series_cells(frame[label]) for label in frame.columns})


def _series_cells(series: Any) -> Cells:
    if series.dtype.kind in "biuf":
        return np.asarray(series.to_numpy(dtype=float, na_value=np.nan))
    return np.array(list(map(_cell, series.astype(object).where(series.notna(), None))), dtype=object)


def _matlab(source: str, content: bytes, wanted: Sequence[str]) -> Table:
    from scipy.io import loadmat, whosmat

    if content.startswith(b"MATLAB 7.3"):
        raise ValueError(f"{source} is a MAT file of version 7.3. Save it again with save(..., '-v7').")
    with _parsing(source, "a MAT file"):
        cells = sum(prod(shape) for _, shape, _ in whosmat(io.BytesIO(content)))
    check_size(source, cells=cells)
    with _parsing(source, "a MAT file"):
        vectors = dict(_vectors(loadmat(io.BytesIO(content), simplify_cells=True), ""))
    short = Counter(name.rpartition(".")[2] for name in vectors)
    vectors = {
        name if short[field := name.rpartition(".")[2]] > 1 or name in wanted else field: cells
        for name, cells in vectors.items()
    }
    if not vectors:
        raise ValueError(f"{source} holds no vectors. Save each signal as a variable or a field of a struct.")
    names = list(vectors)
    used = [names[k] for found in labels.match(wanted, names).values() for k in found]
    length = max(len(vectors[name]) for name in used or names)
    for name in used + list(filter(labels.is_time, names)):
        if len(vectors[name]) != length:
            raise ValueError(
                f"{source}: {name} has {len(vectors[name])} entries, and other signals have {length}. "
                "Save each rate in a file of its own, with its time."
            )
    return _named(source, {name: cells for name, cells in vectors.items() if len(cells) == length})


def _vectors(struct: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Cells]]:
    """The vectors in a MAT file. A matrix ``y`` gives ``y1``, ``y2`` and so on, along its shorter side."""
    for name, value in struct.items():
        if isinstance(value, Mapping):
            yield from _vectors(value, f"{prefix}{name}.")
        elif not isinstance(value, np.ndarray) or value.size < 2:
            continue
        elif value.dtype.kind in "biuf" and value.ndim == 1:
            yield prefix + name, value.astype(float)
        elif value.dtype.kind in "biuf" and value.ndim == 2:
            for k, column in enumerate(value.T if len(value) >= value.shape[1] else value, 1):
                yield f"{prefix}{name}{k}", column.astype(float)
        elif value.ndim == 1 and all(isinstance(cell, str) for cell in value):
            yield prefix + name, np.strings.strip(np.array(value.tolist(), dtype=TEXT))


def _named(source: str, columns: Mapping[str, Cells]) -> Table:
    count = len(next(iter(columns.values()), ()))
    return Table(source, list(map(labels.tidy, columns)), list(columns.values()), np.arange(1, count + 1))
