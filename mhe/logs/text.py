"""Delimited text: its encoding, its lines and its separator. Files and streams are read alike."""

from __future__ import annotations

import codecs
import csv
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Self

from .grid import HEAD, Body, Header, Row, find_header, no_header
from .labels import is_time
from .table import Table

_BLOCK = 1 << 16
_LONGEST_LINE = 10_000_000
# In order of preference, since a comma may be a decimal mark. A space stands for any run of white space,
# and the last, which no log holds, for a single column.
_SEPARATORS = ("\t", ";", "|", ",", " ", "\x1f")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
# A power cut can leave a run of zeros where a logger then starts its next line.
_LINE_END = re.compile(r"[\r\n](?:(?<=\r)\r{0,3}\n)?\x00*")
_WORD = re.compile(r'"[^"]*"|\d\S*[-./]\d+[-./]\d+ \d+:\S+|\S+(?: [(\[][^)\]]*[)\]](?!\S))?')


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Read bytes that are not UTF-8 in the commonest Windows code page. Only labels can be affected."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("mhe-western", _as_western)


def _decoder(head: bytes, given: str | None) -> codecs.IncrementalDecoder:
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), given)
    start = head[:200].partition(bytes(4))[0]  # Not the zeros that a power cut leaves.
    even, odd = start[::2], start[1::2]
    if encoding is None and (zeros := max(even.count(0), odd.count(0))) > len(odd) / 2:
        encoding = "utf-16-le" if odd.count(0) == zeros else "utf-16-be"
    return codecs.getincrementaldecoder(encoding or "utf-8")("replace" if encoding else "mhe-western")


class _Lines:
    """The lines of a source of bytes. ``ready`` holds those that can be had without waiting."""

    def __init__(self, source: str, read: Callable[[int], bytes], encoding: str | None) -> None:
        self._source, self._read = source, read
        self._head = b""
        while len(self._head) < 4 and (more := read(_BLOCK)):
            self._head += more
        self._decoder = _decoder(self._head, encoding)
        self._rest, self._after_return, self.ended = "", False, False
        self.ready: deque[str] = deque()

    @property
    def open_ended(self) -> bool:
        """Whether the source ended inside a line."""
        return self.ended and bool(self._rest.strip())

    def fill(self) -> None:
        """Wait for at least one more line, or the end."""
        count = len(self.ready)
        while len(self.ready) == count and not self.ended:
            at_start = bool(self._head)
            block, self._head = self._head or self._read(_BLOCK), b""
            text, self.ended = self._decoder.decode(block, final=not block), not block
            head = (text.rstrip("\0") or text)[:200] if at_start else ""
            if len(_CONTROL.findall(head)) > max(2, len(head) / 20):
                raise ValueError(
                    f"{self._source} is not text, nor an xlsx, Parquet or MAT file. Unpack it, or save it "
                    "as CSV."
                )
            if self._after_return:  # The rest of a line end that the last block cut through.
                text = re.sub(r"^\r*\n?", "", text) if text[:1] in "\r\n" else text
            self._after_return = text.endswith("\r") or (
                self._after_return and not text and b"\n" not in block
            )
            *lines, self._rest = _LINE_END.split(self._rest + text.rstrip("\0\x1a"))
            if len(self._rest) > _LONGEST_LINE:
                raise ValueError(
                    f"{self._source} has a line of over {_LONGEST_LINE:,} characters. Is it a log?"
                )
            self.ready.extend([*lines, self._rest] if self.ended and self._rest else lines)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> str:
        if not self.ready:
            self.fill()
        if not self.ready:
            raise StopIteration
        return self.ready.popleft()


def _rows(source: str, lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        for row, line in enumerate(lines, 1):
            yield row, [word.strip('"') for word in _WORD.findall(re.sub(r"^\s*[#%] +", "#", line))]
        return
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    row = 1
    try:
        for cells in reader:
            if reader.line_num > row and sum(
                cell.count("\n") > 1 and cell.count(separator) > 1 for cell in cells
            ):
                raise csv.Error
            yield row, cells
            row = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f"{source}, row {row} opens a quotation mark and does not close it. Close it."
        ) from None


def _layout(source: str, lines: Sequence[str], wanted: Sequence[str]) -> tuple[str, Header] | None:
    """The separator and the header that explain the first lines best."""
    found = []
    for separator in _SEPARATORS:
        if separator != _SEPARATORS[-1] and not any(separator in line for line in lines):
            continue
        rows: list[Row] = []
        try:
            for row, cells in _rows(source, lines, separator):
                rows.append((row, [cell.strip() for cell in cells]))
        except ValueError:  # The fault is reported when the rows are read in earnest.
            pass
        if header := find_header(rows, wanted):
            split = len(header.labels) > 1 and any(len(cells) > 1 for row, cells in rows if row > header.row)
            alone = separator == _SEPARATORS[-1]
            found.append(((header.hits, header.has_data and (split or alone), split), separator, header))
    return max(found, key=lambda entry: entry[0])[1:] if found else None


def text_tables(
    source: str, read: Callable[[int], bytes], wanted: Sequence[str], encoding: str | None, *, live: bool
) -> Iterator[Table]:
    """The log in blocks. If it is ``live``, a block is whatever has arrived, and nothing is waited for."""
    lines = _Lines(source, read, encoding)
    while True:
        lines.fill()
        complete = lines.ended or len(lines.ready) >= HEAD
        if not (live or complete):
            continue
        head = list(islice(lines.ready, HEAD))
        layout = _layout(source, head[:40], wanted)
        if len(head) > 40 and not (layout and layout[1].has_data and layout[1].hits >= len(set(wanted)) > 0):
            layout = _layout(source, head, wanted)
        if complete:
            break
        if layout and _is_settled(layout[1], head, wanted):
            break
    if not any(map(str.strip, head)):
        raise ValueError(f"{source} is empty. A log needs a row of column names, then a row for each sample.")
    if layout is None:
        raise no_header(source)
    body, block = Body(source, layout[1], text=True), []
    try:
        for row in _rows(source, lines, layout[0]):
            block.append(row)
            if not lines.ready:
                full, block = block, []
                yield from _tables(body, full)
    except ValueError:
        yield from _tables(body, block)
        raise
    yield from (replace(table, open_ended=lines.open_ended) for table in _tables(body, block))


def _is_settled(header: Header, lines: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether a stream's header is known, or known to lack a name, without waiting for more lines."""
    if header.hits == len(set(wanted)):
        return any(map(str.strip, lines[header.row :]))
    return header.has_data and (header.hits > 0 or len(lines) > 20 or any(map(is_time, header.labels)))


def _tables(body: Body, rows: list[Row]) -> Iterator[Table]:
    """The rows as one table, or one by one up to a faulty row, so that a stream loses none before it."""
    try:
        tables: Iterable[Table] = [body.table(rows)]
    except ValueError:
        tables = (body.table([row]) for row in rows)
    yield from tables
