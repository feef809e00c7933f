"""A column of times: numbers, ISO 8601, or dates as spreadsheets write them."""

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from functools import lru_cache
from pathlib import Path

from ppdc_controller.model.errors import InputError, warn

_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?")
_CLOCK = re.compile(
    r"(?:,?\s+|T)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:Z|UTC|GMT|([+-])(\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_CERTAIN = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y"),
    *(
        form.replace("M", month).replace("Y", year)
        for form in ("%d M Y", "%d-M-Y", "M %d Y")
        for month in ("%b", "%B")
        for year in ("%Y", "%y")
    ),
)
# A file keeps to one of these orders, and any of its dates may settle which.
_ORDERS = (
    ("%d/%m/%Y", "%d/%m/%y", "%d-%m-%Y", "%d-%m-%y"),
    ("%m/%d/%Y", "%m/%d/%y", "%m-%d-%Y", "%m-%d-%y"),
    ("%y-%m-%d",),
)


def parse_steps(cells: Sequence[str], where: Callable[[int], str], path: str | Path) -> list[int]:
    """Each cell's step. Every distinct time is a step, in order of time."""
    rows: dict[str, int] = {}
    for i, cell in enumerate(cells):
        rows.setdefault(cell, i)
    dated = not _NUMBER.fullmatch(cells[0])
    readings: dict[int, dict[str, float]] = {order: {} for order in range(len(_ORDERS))}
    for cell, row in rows.items():
        found = _times(cell, where(row))
        if dated == bool(_NUMBER.fullmatch(cell)):
            raise InputError(f"{where(row)}: {cell!r} and {cells[0]!r} mix dates and numbers")
        readings = {order: times for order, times in readings.items() if order in found}
        if not readings:
            raise InputError(
                f"{where(row)}: {cell!r} has day and month in another order than the dates above"
            )
        for order, times in readings.items():
            times[cell] = found[order]
    times, *others = readings.values()
    for other in others:
        # Within one day the readings differ by a constant, which changes no step.
        shift = [other[cell] - times[cell] for cell in rows]
        if max(shift) - min(shift) > 1:
            cell = next(cell for cell in rows if other[cell] != times[cell])
            raise InputError(
                f"{where(rows[cell])}: the date {cell!r} is ambiguous, as no date in the file "
                "shows which is the day; write dates as 2024-03-01"
            )
    check_intervals({time: cell for cell, time in times.items()}, path, dated)
    step = {time: number for number, time in enumerate(sorted(set(times.values())))}
    return [step[times[cell]] for cell in cells]


def check_intervals(labels: Mapping[float, str], path: str | Path, dated: bool) -> None:
    gaps = [(b - a, labels[a]) for a, b in itertools.pairwise(sorted(labels))]
    if gaps and max(gaps)[0] > 1.5 * min(gaps)[0]:
        short, long = (
            f"{gap:,.6g}{' s' if dated else ''} after {label}"
            for gap, label in (min(gaps), max(gaps))
        )
        warn(f"{path}: the intervals run from {short} to {long}, but all steps count alike")


def _times(cell: str, where: str) -> dict[int, float]:
    """The cell's value under each of the orders that it fits."""
    every = range(len(_ORDERS))
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
        raise InputError(f"{where}: the time {cell!r} is ambiguous; write it without the comma")
    if _NUMBER.fullmatch(cell) and math.isfinite(number := float(cell.replace(",", "."))):
        return dict.fromkeys(every, number)
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(re.sub("Z$", "+00:00", cell))
        return dict.fromkeys(
            every, moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
        )
    with suppress(ValueError):
        clock = _CLOCK.search(cell[:80])
        day, seconds = (cell[: clock.start()], _seconds(clock)) if clock else (cell[:80], 0.0)
        if days := _days(day):
            return {order: start + seconds for order, start in days.items()}
    raise InputError(
        f"{where}: the time must be a number or a date such as 2024-03-01 14:00, not {cell[:60]!r}"
    )


@lru_cache(maxsize=1024)
def _days(text: str) -> dict[int, float]:
    text = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]* ", "", text.replace(",", ""))
    found = {}
    for order, forms in enumerate(_ORDERS):
        for form in (*_CERTAIN, *forms):
            with suppress(ValueError):
                found[order] = (
                    datetime.strptime(text, form).replace(tzinfo=timezone.utc).timestamp()
                )
    return found


def _seconds(clock: re.Match[str]) -> float:
    """Since midnight UTC."""
    hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    if hour > (12 if clock[4] else 23) or minute > 59 or second >= 61:
        raise ValueError
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4].lower() == "p")
    offset = timedelta(hours=int(clock[6] or 0), minutes=int(clock[7] or 0)).total_seconds()
    return hour * 3600 + minute * 60 + second + (offset if clock[5] == "-" else -offset)
