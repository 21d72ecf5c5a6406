"""The plan for reading each log: a column for each signal, and one time that all logs share."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from difflib import get_close_matches
from typing import NamedTuple

from ..arguments import Names, listed
from ..model.model import Model
from . import dates, labels
from .cells import is_number, plain_numbers, readings
from .options import Options
from .table import Table
from .time_columns import check_one_zero, goes_by_date, time_choices, usual_stamp


class Plan(NamedTuple):
    """One log's columns by signal name, and those of its time: none, one, or a date and a time of day.

    A ``serial`` date is a number: a spreadsheet's count of days, or digits such as 20240131085959.
    ``unused_dates`` are those beside a number that serves as the time.
    """

    signals: dict[str, int]
    time: tuple[int, ...]
    dated: bool
    serial: bool
    unused_dates: tuple[int, ...]


def wanted_labels(model: Model | None, options: Options) -> dict[str, str]:
    """The label to look for, by signal name."""
    if model is None:
        return dict(options.map)
    signals = Names("signal", model.outputs + model.inputs)
    if "t" in signals.names:
        raise ValueError("The model has a signal named 't', which in a log is the time. Rename the signal.")
    for name in options.map:
        signals.position(name, "--map")
    return {name: labels.tidy(options.map.get(name, name)) for name in signals.names}


def other_times(table: Table, plan: Plan, options: Options) -> list[int]:
    """The unused columns that some signal's time may be in.

    They are namesakes of the time and, unless the user named it, times among the signals.
    """
    if not plan.time:
        return []
    taken, own = {*plan.time, *plan.signals.values()}, {table.labels[k] for k in plan.time} - {""}
    first, last = min(plan.signals.values()), max(plan.signals.values())

    def may_be_time(k: int) -> bool:
        if options.time:
            return False
        if plan.dated and max(plan.time) < k < last and (stamp := usual_stamp(table, k)) and stamp.day:
            return True
        words = re.split(r"[ _]", labels.split_unit(labels.without_counter(table.labels[k]))[0])
        begins, ends = (word != "T" and labels.is_time(word) for word in (words[0], words[-1]))
        return first < k < last and (ends or (begins and _rises(table, k)))

    return [k for k, label in enumerate(table.labels) if k not in taken and (label in own or may_be_time(k))]


def _rises(table: Table, column: int) -> bool:
    values = plain_numbers(table, column)
    return (
        usual_stamp(table, column) is not None if values is None else bool((values[1:] > values[:-1]).all())
    )


def plan_columns(tables: Sequence[Table], model: Model | None, options: Options) -> list[Plan]:
    """A plan for each table, or a ValueError that names what is missing."""
    wanted = wanted_labels(model, options)
    signals = [_signal_columns(table, wanted) for table in tables]
    if absent := [name for name in wanted if not any(name in found for found in signals)]:
        raise _no_column(absent, wanted[absent[0]], tables, signals, model)
    for label in options.time:
        if not any(labels.match([label], table.labels) for table in tables):
            raise ValueError(
                f"{_have_no(tables)} time column {label!r} (found: {_found(tables)}). Correct --time."
            )
    choices = [
        time_choices(table, found.values(), options, model)
        for table, found in zip(tables, signals, strict=True)
    ]
    by_date = goes_by_date(tables, choices, signals[0].values())
    plans, counting = [], []
    for table, found, (numeric, dated) in zip(tables, signals, choices, strict=True):
        time = dated or numeric if by_date else numeric or dated
        if model is None:
            found = _other_columns(table, found, time) | found
        if not found:
            raise ValueError(
                f"{table.source} has no column of use (found: {_found([table])}). Name one with "
                "--map NAME=COLUMN, or leave the file out."
            )
        is_dated = bool(time) and time == dated
        serial = is_dated and not usual_stamp(table, time[0])
        plans.append(Plan(found, time, is_dated, serial, () if is_dated else dated))
        if time and (not is_dated or labels.is_elapsed(table.labels[time[0]])):
            counting.append(table)
    if len(counting) > 1 and not options.time:
        check_one_zero(counting)
    times = [table.labels[k] for table, plan in zip(tables, plans, strict=True) for k in plan.time]
    for label in options.time:
        if not labels.match([label], times + list(map(labels.without_counter, times))):
            raise ValueError(
                f"The time column {label!r} cannot be used beside {listed(dict.fromkeys(times), repr)}. To "
                f'go by it, give --time "{label}" alone. '
                "If tags have times of their own, put each before its values, all as dates or all "
                "as numbers, or save each tag in a file of its own."
            )
    if len(tables) > 1:
        for table, plan in zip(tables, plans, strict=True):
            if not plan.time or plan.dated != any(other.dated for other in plans):
                raise ValueError(
                    f"{table.source} has no {'dates' if plan.time else 'time column'} to merge it with "
                    f"the other logs by (found: {_found([table])}). Name each log's time column with --time."
                )
    return plans


def _signal_columns(table: Table, wanted: dict[str, str]) -> dict[str, int]:
    fits = labels.match(list(wanted.values()), table.labels)
    for label, columns in fits.items():
        if len(columns) > 1:
            raise ValueError(
                f"{table.source} has several columns for {label!r}: "
                f"{listed(table.labels[k] for k in columns)}. Give the full label of one with --map "
                "NAME=COLUMN, or rename the others."
            )
    return {name: fits[label][0] for name, label in wanted.items() if label in fits}


def _other_columns(table: Table, mapped: dict[str, int], time: tuple[int, ...]) -> dict[str, int]:
    """Without a model: every column of numbers, by its label less the unit if that leaves it distinct."""
    bare = [labels.split_unit(label)[0] for label in table.labels]
    counts, columns = Counter(bare), {}
    for k, label in enumerate(table.labels):
        if not label or k in time or k in mapped.values() or (labels.is_time(label) and bare[k] != "T"):
            continue
        cells = readings(table, k)
        if 2 * sum(is_number(cell) and not dates.is_date(cell) for cell in cells) >= len(cells):
            name = bare[k] if counts[bare[k]] == 1 else label
            columns[f"{name}.{k + 1}" if name in columns else name] = k
    return columns


def _no_column(
    absent: list[str],
    label: str,
    tables: Sequence[Table],
    signals: Sequence[dict[str, int]],
    model: Model | None,
) -> ValueError:
    free = [
        text
        for table, found in zip(tables, signals, strict=True)
        for k, text in enumerate(table.labels)
        if text and k not in found.values() and not labels.is_time(text) and not usual_stamp(table, k)
    ]
    name, *others = absent
    also = f" Likewise for {listed(others, repr)}." if others else ""
    guess = next(iter(get_close_matches(label, free, n=1, cutoff=0.0)), "COLUMN")
    role = "" if model is None else "output " if name in model.outputs else "input "
    foreign = not label.isascii() and not "".join(free).isascii()
    return ValueError(
        f"{_have_no(tables)} column {'' if label == name else f'{label!r} '}for {role}{name!r} "
        f'(found: {_found(tables)}). Try --map {name}="{guess}"'
        f"{', or give the code page with --encoding' if foreign else ''}.{also}"
    )


def _have_no(tables: Sequence[Table]) -> str:
    return f"{listed(table.source for table in tables)} {'has' if len(tables) == 1 else 'have'} no"


def _found(tables: Sequence[Table]) -> str:
    return listed(dict.fromkeys(label[:60] for table in tables for label in table.labels if label), most=60)
