"""Flow tables: CSV as spreadsheets save it, the JSON of `GET /flows`, or tuples."""

import csv
import io
import itertools
import math
import re
import reprlib
import sys
from array import array
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ppdc_controller.formats.names import name_of
from ppdc_controller.formats.numbers import parse_column
from ppdc_controller.formats.text import TITLE_LINES
from ppdc_controller.model.chain import DEFAULT_CHAIN
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Floats

MAX_RATES = 50_000_000  # steps x flows; 400 MB
MAX_FLOWS = 10_000_000
MAX_STEPS = 1_000_000

_REQUIRED = ("src", "dst", "rate")
_COLUMNS = (*_REQUIRED, "chain", "reply")
_SYNONYMS = {"source": "src", "destination": "dst", "target": "dst"}
_CLOCKS = ("step", "time", "timestamp")
_DATES = ("date", "datetime")

TOTAL = re.compile(
    r"((grand|row|col|column) )?(total[se]?|sums?|summe|somme|suma|gesamt(ergebnis)?|all|σ):?", re.I
)
"""What spreadsheets and pandas call a row or a column of sums."""


class FlowTable(NamedTuple):
    """Flows by column; `where` says for a message where a row came from."""

    src: list[str]
    dst: list[str]
    rate: list[float]
    chain: list[str]
    reply: list[bool]
    where: Callable[[int], str]
    own_unit: bool = False  # a data set's, which is not bytes a second


class TrafficTable(NamedTuple):
    """`rates` is steps x the table's rows, and the table's own rates are their sums."""

    table: FlowTable
    rates: Floats


class NoHeaderError(InputError):
    """The text is no flow table, but may be in another format."""


def require_size(steps: int, flows: int, prefix: str = "") -> None:
    if min(steps, flows) < 1:
        raise InputError(f"{prefix}a workload needs at least one step and one flow")
    if steps * flows > MAX_RATES:
        raise InputError(
            f"{prefix}{steps:,} steps of {flows:,} flows exceed the {MAX_RATES:,} rates allowed"
        )
    for count, most, what in ((steps, MAX_STEPS, "steps"), (flows, MAX_FLOWS, "flows")):
        if count > most:
            raise InputError(f"{prefix}{count:,} {what} exceed the {most:,} allowed")


def pair_table(
    src: list[str], dst: list[str], rate: list[float], where: Callable[[int], str]
) -> FlowTable:
    return FlowTable(src, dst, rate, [DEFAULT_CHAIN] * len(src), [False] * len(src), where)


def tabulate(flows: Iterable[Any], prefix: str = "") -> FlowTable:
    """A table of (src, dst, rate[, chain[, reply]]) tuples, or of mappings with those keys."""
    table = FlowTable([], [], [], [], [], lambda i: f"{prefix}flow {i + 1}")
    for i, flow in enumerate(flows):
        try:
            if isinstance(flow, Mapping):
                src, dst, rate = (flow[key] for key in _REQUIRED)
                chain, reply = flow.get("chain"), flow.get("reply")
            else:
                src, dst, rate, chain, reply = [*flow] + [None] * min(2, 5 - len(flow))
            if isinstance(flow, str) or isinstance(rate, bool):
                raise TypeError
            table.rate.append(float(rate))
        except (KeyError, TypeError, ValueError, OverflowError):
            raise InputError(
                f"{table.where(i)}: expected src, dst, a numeric rate and optionally chain, "
                f"not {reprlib.repr(flow)}"
            ) from None
        table.src.append(name_of(src))
        table.dst.append(name_of(dst))
        table.chain.append(str(chain or DEFAULT_CHAIN))
        table.reply.append(_is_reply(str(reply), table.where(i)) if reply else False)
    return _checked(table)


def _is_reply(cell: str, where: str) -> bool:
    word = cell.strip().lower()
    if word not in ("true", "yes", "1", "false", "no", "0", ""):
        raise InputError(f"{where}: reply must be true or false, not {cell!r}")
    return word in ("true", "yes", "1")


def _checked(table: FlowTable) -> FlowTable:
    for i, rate in enumerate(table.rate):
        if not 0 <= rate < math.inf:
            raise InputError(f"{table.where(i)}: the rate must be a finite number >= 0, not {rate}")
    return table


def _find_header(text: str, path: str | Path) -> tuple[int, str, list[str]]:
    """The header, below any title: its line, its delimiter and its column names."""
    nearest: tuple[int, int, list[str]] = (0, 1, [])
    doubtful = None
    lines = (found[0] for found in re.finditer(r".*\n?", text))
    for number, line in enumerate(itertools.islice(lines, TITLE_LINES), 1):
        for delimiter in ",;\t| ":
            spaced = delimiter != "\t"
            cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=spaced))
            words = [cell.strip().lower() for cell in cells]
            names = [w if _SYNONYMS.get(w) in words else _SYNONYMS.get(w, w) for w in words]
            missing = [name for name in _REQUIRED if name not in names]
            # A title may well have these words in it, among others.
            if not missing and (delimiter != " " or set(names) <= {*_COLUMNS, *_CLOCKS, ""}):
                return number, delimiter, names
            if not missing:
                doubtful = number, delimiter, names
            if missing and len(_REQUIRED) - len(missing) > nearest[0]:
                nearest = (len(_REQUIRED) - len(missing), number, missing)
    if doubtful:
        return doubtful
    _, number, missing = nearest
    cause = f"the header has no column {' or '.join(missing)}" if missing else "no header"
    raise NoHeaderError(
        f"{path}:{number}: {cause}; a flow table needs the columns src, dst and rate"
    )


def parse_csv(text: str, path: str | Path, timed: bool = False) -> tuple[FlowTable, list[str]]:
    """The flows, and each one's step or time if there is such a column, as `timed` demands."""
    offset, delimiter, names = _find_header(text, path)
    for name in _COLUMNS:
        if names.count(name) > 1:
            raise InputError(f"{path}:{offset}: two columns are named {name}")
    stream = itertools.islice(io.StringIO(text), offset, None)
    clocks, dates = ([i for i, n in enumerate(names) if n in each] for each in (_CLOCKS, _DATES))
    clocks = clocks or dates
    if timed and len(clocks) != 1:
        raise InputError(f"{path}:{offset}: a time series needs exactly one column step or time")
    src_at, dst_at, rate_at = map(names.index, _REQUIRED)
    chain_at, reply_at = (names.index(name) if name in names else None for name in _COLUMNS[3:])
    width = max(i for i, name in enumerate(names) if name) + 1
    lines = array("L")
    table = FlowTable([], [], [], [], [], lambda i: f"{path}:{lines[i]}")
    rates, times = [], []
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    line, odd_quotes = offset, text.count('"') % 2
    try:
        for row in reader:
            first, line = line + 1, offset + reader.line_num
            if line > first and odd_quotes:
                raise InputError(f"{path}:{first}: a quote is never closed")
            if row and row[0].startswith("# "):  # a bare # may be a spreadsheet's #N/A
                continue
            if len(row) < width:
                row.extend([""] * (width - len(row)))
            src, dst, rate = row[src_at].strip(), row[dst_at].strip(), row[rate_at].strip()
            if not (src and dst and rate):
                if not "".join(row).strip() or TOTAL.fullmatch(src + dst):
                    continue
                empty = "src" if not src else "dst" if not dst else "rate"
                raise InputError(f"{path}:{first}: the row has no {empty}")
            if len(row) > width and "".join(row[width:]).strip():
                raise InputError(
                    f"{path}:{first}: the row has more cells than the header; "
                    f"put quotes round a value that holds {delimiter!r}"
                )
            table.src.append(sys.intern(src))
            table.dst.append(sys.intern(dst))
            chain = "" if chain_at is None else sys.intern(row[chain_at].strip())
            table.chain.append(chain or DEFAULT_CHAIN)
            table.reply.append(reply_at is not None and _is_reply(row[reply_at], f"{path}:{first}"))
            rates.append(rate)
            lines.append(first)
            if clocks:
                time = row[clocks[0]].strip()
                if dates and re.match(r"\d\d?:", time):  # the day has a column of its own
                    time = f"{row[dates[0]].strip()} {time}"
                times.append(sys.intern(time))
    except csv.Error as error:
        raise InputError(f"{path}:{line + 1}: not valid CSV ({error}); check the quotes") from None
    return _checked(table._replace(rate=parse_column(rates, delimiter != ";", table.where))), times
