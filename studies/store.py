"""The finished runs in an output folder.

Each study that is started appends to a file of its own in ``runs/``, so several can share a folder. A file
is JSON lines: a header with the format's version, then ``{"setup": digest, "seed": n, "rows": [...]}``.
"""

from __future__ import annotations

import json
import secrets
import tempfile
from collections.abc import Container
from os import PathLike
from pathlib import Path
from typing import Any

FORMAT, VERSION = "mhe-toolbox study runs", 1

Rows = list[dict[str, Any]]


def writable_folder(path: str | PathLike[str]) -> Path:
    """The folder, made if need be, or a ValueError if it cannot be written."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return folder
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise ValueError(f"Cannot write the output folder {path} ({cause}). Choose another place.") from error


class Store:
    """Runs by the digest of their set-up and their seed."""

    def __init__(self, output: str | PathLike[str]) -> None:
        self._folder = writable_folder(writable_folder(output) / "runs")
        self._path = self._folder / f"{secrets.token_hex(8)}.jsonl"

    def finished(self, setups: Container[str]) -> dict[tuple[str, int], Rows]:
        """The kept runs of these set-ups. A line cut short by a kill is passed over."""
        runs: dict[tuple[str, int], Rows] = {}
        for path in sorted(self._folder.glob("*.jsonl")):
            with path.open("rb") as file:
                header = _parsed(file.readline())
                if header.get("format") != FORMAT:
                    continue
                if header.get("version") != VERSION:
                    raise ValueError(
                        f"{path} has format version {header.get('version')}, and this release reads "
                        f"{VERSION}. Upgrade, or choose another output folder."
                    )
                for run in map(_parsed, file):
                    if run.keys() >= {"setup", "seed", "rows"} and run["setup"] in setups:
                        runs[run["setup"], run["seed"]] = run["rows"]
        return runs

    def keep(self, runs: list[tuple[str, int, Rows]]) -> None:
        """Append finished runs."""
        if not runs:
            return
        entries: list[Any] = [] if self._path.exists() else [{"format": FORMAT, "version": VERSION}]
        entries += [{"setup": setup, "seed": seed, "rows": rows} for setup, seed, rows in runs]
        with self._path.open("a", encoding="utf-8") as file:
            file.write("".join(f"{json.dumps(entry)}\n" for entry in entries))


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except ValueError:
        return {}
    return entry if isinstance(entry, dict) else {}
