"""A time series: a flow table with one more column, `step` or `time`."""

import re
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path

from ppdc_controller.formats.flows import FlowTable, parse_csv
from ppdc_controller.model.errors import InputError

_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?")


def parse_series(text: str, path: str | Path) -> tuple[FlowTable, list[int]]:
    """The rows, and each one's step. Every distinct time is a step, in order of time."""
    table, given = parse_csv(text, path, timed=True)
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
