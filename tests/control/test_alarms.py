"""An alarm is there from its start to its end, and the history of them is bounded."""

import logging
from types import SimpleNamespace

import pytest

from ppdc_controller.control import alarms, events, green
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.model.errors import InputError, NotFoundError


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    clock.monotonic = clock.time = lambda: clock.now
    monkeypatch.setattr(alarms, "time", clock)
    monkeypatch.setattr(alarms, "KINDS", {})
    return clock


def latest(count):
    return [(each.transition, each.place) for each in events.newest_first()[:count]]


def test_an_alarm_is_logged_once_and_stays_until_it_is_cleared(clock, caplog):
    caplog.set_level(logging.INFO)
    fire = AlarmKind("fire", "put it out")
    for _ in range(3):
        fire.set("s1", "s1 burns")
        clock.now += 3600
    [alarm] = alarms.present()
    assert (alarm.since, alarms.warnings()) == (0, ["s1 burns; put it out"])
    fire.clear("s1")
    fire.clear("s1")
    assert not alarms.warnings()
    assert caplog.messages == ["s1 burns; put it out", "the alarm fire at s1 has ended"]
    assert latest(2) == [("ended", "s1"), ("began", "s1")]


def test_a_fault_with_no_end_is_there_for_as_long_as_it_recurs(clock):
    flood = AlarmKind("flood", "stop it", lasts=30)
    for clock.now in (0, 29, 58):
        flood.set("s1", "a flood")
    clock.now = 87
    assert [alarm.since for alarm in alarms.present()] == [0]
    clock.now = 88
    assert not alarms.present()


def test_made_up_addresses_fill_neither_the_list_nor_the_log(caplog):
    link, duplicate = AlarmKind("link", "mend it"), AlarmKind("duplicate", "change it", lasts=30)
    link.set("s1", "a link is down")
    for number in range(5000):
        duplicate.set(f"host {number}", "twice")
        duplicate.set("host 0", f"twice, on port {number}")
    assert len(alarms.present()) < 30 and len(caplog.messages) < 40
    assert ("began", "s1") in latest(30)


def test_many_lasting_alarms_are_all_kept_but_counted_in_the_warnings():
    down = AlarmKind("down", "mend it")
    down.sync({f"s{number}": f"s{number} is down" for number in range(2000)})
    assert len(alarms.present()) == 2000
    assert alarms.warnings()[20:] == ["and 1980 more of the kind down"]
    assert len(events.newest_first()) == events.MOST_EVENTS
    down.sync({"s7": "s7 is down"})
    assert alarms.warnings() == ["s7 is down; mend it"]


def test_only_what_may_be_removed_on_purpose_can_be_dismissed():
    down, forgotten = AlarmKind("down", "mend it"), []
    down.set("s1", "s1 is down", dismiss=lambda: forgotten.append("s1"))
    down.set("disk", "the disk is full")
    switch, disk = (str(alarm.id) for alarm in alarms.present())
    with pytest.raises(InputError, match="only with its cause: the disk is full"):
        alarms.dismiss(disk)
    alarms.dismiss(switch)
    with pytest.raises(NotFoundError):
        alarms.dismiss(switch)
    assert (forgotten, alarms.warnings()) == (["s1"], ["the disk is full; mend it"])


def test_an_exception_in_the_background_is_an_alarm_with_a_traceback(monkeypatch, caplog):
    monkeypatch.setattr(green, "_BUG", AlarmKind("internal_error", "report it", lasts=30))

    def poll():
        return 1 / 0

    with pytest.raises(ZeroDivisionError):
        green.spawn(poll).wait()
    assert "ZeroDivisionError" in alarms.warnings()[0]
    assert "1 / 0" in caplog.text
