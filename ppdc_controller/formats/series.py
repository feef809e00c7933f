"""A time series: a flow table with one more column, `step` or `time`."""

import csv
import io
import re
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path

from ppdc_controller.formats.flows import FlowTable, checked, find_header, parse_csv
from ppdc_controller.model.errors import InputError

_CLOCKS = ("step", "time", "timestamp")
_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?")


def parse_series(text: str, path: str | Path) -> tuple[FlowTable, list[int]]:
    """The rows, and each one's step. Every distinct time is a step, in order of time."""
    stream = io.StringIO(text)
    line, delimiter, names = find_header(stream, path)
    clocks = [name for name in names if name in _CLOCKS]
    if len(clocks) != 1:
        raise InputError(f"{path}:{line}: a time series needs exactly one column step or time")
    table = checked(parse_csv(text, path))

    # The flow table says which lines are rows, so titles and comments are skipped in one place.
    column, cells = names.index(clocks[0]), {}
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    first = line + 1
    for row in reader:
        cells[f"{path}:{first}"] = "".join(row[column : column + 1]).strip()
        first = line + reader.line_num + 1
    given = [cells[table.where(i)] for i in range(len(table.rate))]

    times: dict[str, float] = {}
    for i, cell in enumerate(given):
        if cell not in times:
            times[cell] = _time(cell, table.where(i))
            if bool(_NUMBER.fullmatch(cell)) != bool(_NUMBER.fullmatch(given[0])):
                raise InputError(
                    f"{table.where(i)}: {cell!r} and {given[0]!r} mix dates and numbers"
                )
    step = {time: number for number, time in enumerate(sorted(set(times.values())))}
    return table, [step[times[cell]] for cell in given]


def _time(cell: str, where: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
        raise InputError(f"{where}: the time {cell!r} is ambiguous; write it without the comma")
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(re.sub("Z$", "+00:00", cell))
        return moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
    raise InputError(
        f"{where}: the time must be a number or a date such as 2024-03-01 14:00, not {cell!r}"
    )
