import pytest

from ppdc_controller.model.errors import InfeasibleError
from ppdc_controller.steering.tags import TAG_COUNT, Tags


def stops(prefix, count):
    return [f"{prefix}{i}" for i in range(count)]


def test_a_tag_is_reused_only_when_none_is_free_and_never_while_draining():
    tags = Tags()
    first = tags.assign(stops("a", 2000))
    second = tags.assign(stops("b", 2000))
    third = tags.assign(stops("c", 2000))
    assert len({*first.values(), *second.values()}) == 4000
    assert len({*second.values(), *third.values()}) == 4000
    assert {*first.values(), *second.values(), *third.values()} == set(range(1, TAG_COUNT + 1))


def test_running_out_is_refused_and_changes_nothing():
    tags = Tags()
    before = tags.assign(stops("a", 10))
    with pytest.raises(InfeasibleError, match="out of VLAN tags"):
        tags.assign(stops("b", TAG_COUNT))
    assert tags.known == before
