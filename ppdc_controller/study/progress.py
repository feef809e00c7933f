"""Progress bars for long work. They show only on a terminal, and only when a command asks."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

_PATIENCE, _REFRESH = 1.0, 0.2  # seconds; quick work shows nothing


class _Work:
    label = "Reading"
    steps, done, unit = 0, 0, "step"


_current: ContextVar[_Work | None] = ContextVar("work", default=None)


@contextmanager
def shown() -> Iterator[None]:
    """Draws on stderr what `doing` and `steps` report within the block."""
    if not sys.stderr.isatty():
        yield
        return
    work, ended = _Work(), threading.Event()
    token = _current.set(work)
    drawer = threading.Thread(target=_draw, args=(work, ended), daemon=True)
    drawer.start()
    try:
        yield
    finally:
        ended.set()
        drawer.join()
        _current.reset(token)


def doing(label: str) -> None:
    if work := _current.get():
        work.label, work.steps, work.done = label, 0, 0


def steps(items: Sequence[T], unit: str = "step") -> Iterator[T]:
    work = _current.get() or _Work()
    work.steps, work.unit = len(items), unit
    for done, item in enumerate(items):
        work.done = done
        yield item


def _draw(work: _Work, ended: threading.Event) -> None:
    started = time.monotonic()
    if ended.wait(_PATIENCE):
        return
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    with Live(console=Console(stderr=True), transient=True, auto_refresh=False) as live:
        while not ended.is_set():
            row = Table.grid(padding=(0, 1))
            count = f"{work.unit} {work.done + 1:,} of {work.steps:,}, " * bool(work.steps)
            bar = ProgressBar(work.steps or None, work.done, width=24)
            row.add_row(Text(work.label), bar, f"{count}{time.monotonic() - started:.0f} s")
            live.update(row, refresh=True)
            ended.wait(_REFRESH)
