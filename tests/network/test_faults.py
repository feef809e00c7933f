"""Links and switches fail under two real firewalls, and no packet ever skips one."""

import pytest

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support import faults
from tests.support.network import steering
from tests.support.vnfs import flows, sends
from tests.support.wire import check_paths, send

HOME = ["s4", "s2"]  # a leaf and a spine; h1 to h4 are on the leaves s3 to s6


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with faults.Rig(leaf_spine(2, 4, 1), tmp_path_factory.mktemp("rig")) as rig:
        yield rig


@pytest.fixture
def udp(rig):
    """Traffic through a chain pinned at HOME. Afterwards all must be as on a healthy fabric."""
    rig.controller.move(HOME)
    delivered = rig.witness.delivered
    with rig.stream("h1", "h4") as stream, faults.never_green(rig.controller.api, stream):
        flows(stream)
        sends(stream, 60)  # what the last test left has drained by then
        yield stream
        rig.whole()
        flows(stream)
    check_paths(rig.lab, rig.controller.switches())
    assert rig.witness.delivered > delivered and not rig.witness.skipped


@pytest.fixture
def expect(rig, udp):
    with rig.logs() as expect:
        yield expect


def test_a_link_goes_down(rig, udp, expect):
    with faults.links_down(rig.lab, rig.busy_link(udp)):
        expect(r"link s\d port \d to s3 port \d is down: a port went down")
        flows(udp)
    expect("link .* is up")
    assert rig.controller.switches() == HOME


@pytest.mark.parametrize("one_way", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_link_falls_silent(rig, udp, expect, one_way):
    with faults.links_silent(rig.lab, rig.busy_link(udp), one_way=one_way):
        expect("link .* is down: it stopped carrying LLDP")
        wait_ready(rig.controller.api, links=7)
        flows(udp)
    expect("link .* is up")
    assert rig.controller.switches() == HOME


def test_a_flapping_link_is_left_alone_until_it_is_steady(rig, udp):
    link = "s2", "s6"
    with rig.logs() as expect:
        for _ in range(3):
            rig.whole()
            with faults.links_down(rig.lab, link):
                wait_ready(rig.controller.api, links=7)
        expect("link .* is flapping; unused until steady")
    flows(udp)
    numbers = sends(udp, 1)
    for _ in range(3):
        with faults.links_down(rig.lab, link):
            numbers |= sends(udp, 10)
        numbers |= sends(udp, 10)
    flows(udp)
    assert numbers <= set(udp.arrivals)


@pytest.mark.parametrize("switch", ["s3", "s2"])
def test_flushed_tables_are_restored(rig, udp, expect, switch):
    before = steering(rig.lab)
    faults.flush(switch)
    expect(f"switch {switch} has lost rules; restoring them")
    flows(udp)
    rig.whole()
    wait_until(lambda: steering(rig.lab) == before, "the same rules")
    assert rig.controller.switches() == HOME


def test_a_switch_restarts_with_empty_tables(rig, udp, expect):
    before = steering(rig.lab)
    with faults.switch_off(rig.lab, "s6"):
        expect("switch s6 disconnected")
    rig.whole()
    flows(udp)
    wait_until(lambda: steering(rig.lab) == before, "the same rules")
    assert rig.controller.switches() == HOME


@pytest.mark.parametrize("pinned", [True, pytest.param(False, marks=pytest.mark.long)])
def test_the_vnfs_of_a_lost_switch_are_placed_anew(rig, udp, expect, pinned):
    if not pinned:
        rig.controller.api.request("DELETE", "/pins")
    with faults.switch_off(rig.lab, "s2"):
        line = expect("fw2 lost its switch s2")
        assert ("despite its pin" in line) == pinned
        flows(udp)
        assert "s2" not in rig.controller.switches()
        assert rig.controller.api.get("/status")["pinned"] == pinned


def test_a_vnf_leaves_a_switch_that_forwards_but_is_out_of_touch(rig, udp, expect):
    with faults.out_of_touch("s2"):
        expect("fw2 lost its switch s2")
        flows(udp)


def test_a_partition_serves_its_larger_part_and_heals(rig, udp, expect):
    api = rig.controller.api
    with faults.links_down(rig.lab, *faults.fabric_links(rig.lab, "s4")):
        expect("fw1 lost its switch s4")
        expect("the fabric is partitioned; no chain can be reached from s4")
        assert "partitioned" in str(api.get("/status")["warnings"])
        flows(udp)
        assert not send(rig.lab, "h2", "h1", patience=0.3).arrived
    rig.whole()
    wait_until(lambda: "partition" not in str(api.get("/status")["warnings"]), "it to clear")
