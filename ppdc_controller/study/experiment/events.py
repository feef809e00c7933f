"""What happens to the network and its chains during an experiment."""

import csv
import io
import itertools
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ppdc_controller.formats.names import name_of
from ppdc_controller.formats.text import TITLE_LINES, read_text
from ppdc_controller.model.errors import InputError
from ppdc_controller.study.planning import as_list

KINDS = {
    "chain-arrives": ("a chain", None),
    "chain-leaves": ("a chain", None),
    "link-fails": ("one end of the link", "its other end"),
    "link-returns": ("one end of the link", "its other end"),
    "switch-fails": ("a switch", None),
    "switch-returns": ("a switch", None),
    "host-moves": ("a host", "its new switch"),
}
"""What the columns `name` and `to` hold for each."""

_COLUMNS = ("step", "event", "name", "to")
_MAX_BYTES = 10**7


class Event(NamedTuple):
    """It happens as its step begins. `where` says for a message where it came from."""

    step: int
    kind: str
    name: str
    to: str | None
    where: str


def read_events(given: str | Path | Iterable[Any] | None) -> tuple[Event, ...]:
    """From a CSV file, or from tuples or dicts with its columns. A step's keep their order."""
    if isinstance(given, str | Path):
        rows = list(_rows(read_text(given, legacy=True, limit=_MAX_BYTES), given))
    else:
        listed = as_list(() if given is None else given, "events")
        rows = [(row, f"event {number}") for number, row in enumerate(listed, 1)]
    return tuple(sorted(itertools.starmap(_event, rows), key=lambda event: event.step))


def _event(row: Any, where: str) -> Event:
    if isinstance(row, Mapping) and set(row) <= set(_COLUMNS):
        row = [row.get(column) for column in _COLUMNS]
    if not isinstance(row, list | tuple) or len(row) not in (3, 4):
        raise InputError(f"{where}: expected step, event, name and to, not {reprlib.repr(row)}")
    step, word, name, to = ("" if cell is None else name_of(cell) for cell in [*row, None][:4])
    # One or two zeros, since 1.000 is a thousand in much of the world.
    if not (whole := re.fullmatch(r"\+?([0-9]{1,9})([.,]00?)?", step)):
        raise InputError(f"{where}: the step must be a whole number from 0, not {step[:40]!r}")
    kind = re.sub(r"[ _]", "-", word.lower())
    if kind not in KINDS:
        raise InputError(f"{where}: unknown event {word[:40]!r}; use one of {', '.join(KINDS)}")
    for column, cell, meaning in zip(_COLUMNS[2:], (name, to), KINDS[kind], strict=True):
        if meaning and not cell:
            raise InputError(f"{where}: {kind} needs {meaning} in `{column}`")
        if cell and not meaning:
            raise InputError(f"{where}: {kind} takes no `{column}`, but has {cell[:40]!r}")
    return Event(int(whole[1]), kind, name, to or None, where)


def _rows(text: str, path: str | Path) -> Iterator[tuple[dict[str, str], str]]:
    offset, delimiter, names = _header(text, path)
    lines = itertools.islice(io.StringIO(text), offset, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    line = offset
    try:
        for row in reader:
            where, first, line = f"{path}:{line + 1}", line + 1, offset + reader.line_num
            if line > first and text.count('"') % 2:
                raise InputError(f"{where}: a quote is never closed")
            if not "".join(row).strip() or row[0].startswith("# "):
                continue
            if "".join(row[len(names) :]).strip():
                raise InputError(f"{where}: the row has more cells than the header")
            yield {n: cell for n, cell in zip(names, row, strict=False) if n in _COLUMNS}, where
    except csv.Error as error:
        raise InputError(f"{path}:{line + 1}: not valid CSV ({error}); check the quotes") from None


def _header(text: str, path: str | Path) -> tuple[int, str, list[str]]:
    """Below any title: its line, its delimiter and its columns."""
    for number, line in enumerate(itertools.islice(io.StringIO(text), TITLE_LINES), 1):
        for delimiter in ",;\t|":
            spaced = delimiter != "\t"
            cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=spaced))
            names = [cell.strip().lower() for cell in cells]
            if set(_COLUMNS[:3]) <= set(names):
                if twice := [name for name in _COLUMNS if names.count(name) > 1]:
                    raise InputError(f"{path}:{number}: two columns are named {twice[0]}")
                return number, delimiter, names
    raise InputError(f"{path}: events are a CSV file with the header step,event,name,to")
