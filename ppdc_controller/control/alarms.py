"""The one list of what is wrong now. It feeds `warnings`, the log, the metrics and the page.

Each kind of alarm is declared beside the code that raises it. The list belongs to the process,
since a switch can be refused, or an election fail, before there is a controller.
"""

import itertools
import logging
import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from ppdc_controller.control import events
from ppdc_controller.model.errors import InputError, NotFoundError

log = logging.getLogger("ppdc")

RECURRING = 30.0
"""How long an alarm lasts whose fault has no end that could be seen, such as a bad packet."""

_MOST_RECURRING = 20  # alarms of one kind; a host could raise any number with made-up addresses
_MOST_LISTED = 20  # of a kind, in `warnings`
_MOST_WORDINGS = 15  # of one alarm in the log, within RECURRING

_ids = itertools.count(1)


@dataclass
class Alarm:
    kind: str
    place: str
    since: float
    message: str = ""  # with the cure
    switches: tuple[str, ...] = ()  # where the page marks it
    dismiss: Callable[[], object] | None = None
    id: int = field(default_factory=lambda: next(_ids))
    until: float = math.inf
    logged: dict[str, float] = field(default_factory=dict)  # when each wording was


class AlarmKind:
    def __init__(
        self, name: str, cure: str, *, level: int = logging.WARNING, lasts: float = math.inf
    ) -> None:
        """`cure` is empty only where each message gives its own."""
        assert name not in KINDS, name
        KINDS[name] = self
        self.name, self._cure, self._level, self._lasts = name, cure, level, lasts
        self._present: dict[str, Alarm] = {}

    def set(
        self,
        place: str,
        message: str,
        *,
        switches: Iterable[str] = (),
        error: BaseException | None = None,
        dismiss: Callable[[], object] | None = None,
        quiet: bool = False,
    ) -> None:
        """Raises or renews the alarm at a place. With `quiet` the caller writes the log.

        Where alarms of one kind have no place to tell them apart, give the message as the place.
        """
        self.expire()
        shown = "" if place == message else place
        message += f"; {self._cure}" * bool(self._cure)
        if (alarm := self._present.get(place)) is None:
            if self._lasts < math.inf and len(self._present) >= _MOST_RECURRING:
                return
            alarm = self._present[place] = Alarm(self.name, shown, time.time())
            events.add(self.name, "began", shown, message)
        alarm.message, alarm.switches, alarm.dismiss = message, tuple(switches), dismiss
        alarm.until = time.monotonic() + self._lasts
        if not quiet and message not in alarm.logged and _may_log(alarm):
            alarm.logged[message] = time.monotonic()
            log.log(self._level, "%s", message, exc_info=error, extra={"alarm": self.name})

    def clear(self, place: str, message: str | None = None) -> None:
        if (alarm := self._present.pop(place, None)) is None:
            return
        # The message is not repeated, so that searching the log for it finds only the start.
        message = message or f"{_title(alarm)} has ended"
        events.add(self.name, "ended", alarm.place, message)
        if alarm.logged:
            log.info("%s", message)

    def sync(self, messages: Mapping[str, str]) -> None:
        """Makes these, by place, the only alarms of this kind."""
        for place in [place for place in self._present if place not in messages]:
            self.clear(place)
        for place, message in messages.items():
            self.set(place, message)

    def present(self) -> list[Alarm]:
        self.expire()
        return list(self._present.values())

    def expire(self) -> None:
        if self._lasts < math.inf:
            now = time.monotonic()
            for place in [place for place, each in self._present.items() if each.until <= now]:
                self.clear(place)


KINDS: dict[str, AlarmKind] = {}


def _may_log(alarm: Alarm) -> bool:
    since = time.monotonic() - RECURRING
    alarm.logged = {message: at for message, at in alarm.logged.items() if at > since}
    return len(alarm.logged) < _MOST_WORDINGS


def _title(alarm: Alarm) -> str:
    return f"the alarm {alarm.kind}" + f" at {alarm.place}" * bool(alarm.place)


def present() -> list[Alarm]:
    """Oldest first."""
    return sorted((each for kind in KINDS.values() for each in kind.present()), key=lambda a: a.id)


def warnings() -> list[str]:
    """The same as sentences, with a count in place of the rest of a long run of one kind."""
    found: list[str] = []
    for kind in KINDS.values():
        messages = [alarm.message for alarm in kind.present()]
        found += messages[:_MOST_LISTED]
        if (more := len(messages) - _MOST_LISTED) > 0:
            found.append(f"and {more} more of the kind {kind.name}")
    return found


def expire() -> None:
    for kind in KINDS.values():
        kind.expire()


def dismiss(number: str) -> None:
    alarm = next((each for each in present() if str(each.id) == number), None)
    if alarm is None:
        raise NotFoundError(f"there is no alarm {number}; it may have ended")
    if alarm.dismiss is None:
        raise InputError(f"alarm {number} ends only with its cause: {alarm.message}")
    KINDS[alarm.kind].clear(alarm.place, f"{_title(alarm)} was dismissed")
    alarm.dismiss()
