"""A bounded history of what went down, came back, died or moved."""

import itertools
import logging
import time
from collections import deque
from typing import Literal, NamedTuple

log = logging.getLogger("ppdc")

MOST_EVENTS = 1000

Transition = Literal["began", "ended", "happened"]


class HistoryEntry(NamedTuple):
    """An alarm `began` or `ended`; anything else `happened`."""

    id: int
    time: float
    kind: str
    transition: Transition
    place: str
    message: str


_history: deque[HistoryEntry] = deque(maxlen=MOST_EVENTS)
_ids = itertools.count(1)


def add(kind: str, transition: Transition, place: str, message: str) -> None:
    _history.append(HistoryEntry(next(_ids), time.time(), kind, transition, place, message))


def announce(kind: str, place: str, message: str, level: int = logging.INFO) -> None:
    """Logs and keeps something that is over as soon as it has happened."""
    log.log(level, "%s", message)
    add(kind, "happened", place, message)


def newest_first() -> list[HistoryEntry]:
    return list(reversed(_history))
