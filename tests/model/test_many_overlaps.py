"""Warnings for many chains come from an index, which must hide nothing."""

import random

import pytest

from ppdc_controller.model import overlaps
from ppdc_controller.model.box_index import BoxIndex, box_of, positions
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.match import Match
from tests.support.chain_families import FAMILIES, random_chain, random_match


@pytest.mark.parametrize("family", ["web", "any_port", "same_denials", "one_pool"])
def test_denials_that_no_backend_avoids_are_passed_over(monkeypatch, family):
    compared = []
    monkeypatch.setattr(overlaps, "_avoid_denial", lambda *each: compared.append(each))
    warnings = overlaps.overlaps(Chain(**FAMILIES[family](n)) for n in range(10))
    assert not compared and not any("denial" in each for each in warnings)


@pytest.mark.parametrize("family", [4, 6])
def test_the_index_finds_the_matches_that_intersect(family):
    chance = random.Random(0)
    matches = [Match(**random_match(chance)) for _ in range(60)]
    matches += Match(src="fd00::/8"), Match(src="fd00::1"), Match(src="fe00::1")
    index = BoxIndex(box_of(each, family) for each in matches)
    for match in matches:
        wanted = [at for at, other in enumerate(matches) if match.intersect(other, family)]
        assert list(positions(index.meeting(box_of(match, family)))) == wanted


class Everything:
    def __init__(self, boxes):
        self.all = (1 << len(list(boxes))) - 1

    def meeting(self, _):
        return self.all


def test_warnings_are_those_of_comparing_all_with_all(monkeypatch):
    chance = random.Random(0)
    lists = [[Chain(**random_chain(chance, n)) for n in range(4)] for _ in range(60)]
    found = list(map(overlaps.overlaps, lists))
    monkeypatch.setattr(overlaps, "BoxIndex", Everything)
    assert found == list(map(overlaps.overlaps, lists))
    for kind in ("can never match", "takes replies", "avoids a denial", "one direction alone"):
        assert kind in str(found)


def test_an_edited_copy_of_a_chain_has_its_own_addresses_and_hash():
    one, other = (Chain(**FAMILIES["nat"](n)) for n in range(2))
    assert one.addresses == ["10.0.8.1", "10.0.9.1"] and hash(one) != hash(other)
    copy = one.model_copy(update=dict(other))
    assert copy.addresses == ["10.0.8.2", "10.0.9.2"] and hash(copy) == hash(other)
