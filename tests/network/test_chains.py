"""Several chains on one fabric, and changes to them while it runs. Packets are the judge."""

from contextlib import ExitStack, contextmanager

import pytest

from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.topologies import leaf_spine
from ppdc_controller.steering.pipeline import Table
from tests.support.network import MANUAL, Controller, rules, wipe
from tests.support.vnfs import flows
from tests.support.wire import Wire, check_journey, follows, send

# Spines s1 and s2; h1 and h2 on the leaf s3, and so on to h7 and h8 on s6. hN is 10.0.0.N.
MEDIA = {"name": "media", "match": {"protocol": "udp", "dst_port": "5003-5100"}, "vnfs": ["a", "b"]}
RACK = {"name": "rack", "match": {"dst": "10.0.0.4/31"}, "vnfs": ["c", "d", "e"]}
MIRROR = {
    "name": "mirror",
    "match": {"src": "10.0.0.2/32", "protocol": "udp", "dst_port": 53},
    "vnfs": ["f", "g"],
    "symmetric": True,
}
EXTRA = {"name": "extra", "match": {"dst": "10.0.0.7/32"}, "vnfs": ["x", "y"]}
CONFIG = {**MANUAL, "switches": {"capacity": 3}, "chains": [MEDIA, RACK, MIRROR]}
AT = {"media": ["s5", "s4"], "rack": ["s6", "s6", "s1"], "mirror": ["s4", "s5"]}


@pytest.fixture(scope="module")
def lab():
    with EmulatedNetwork(leaf_spine(2, 4, 2)) as lab:
        yield lab


@pytest.fixture(scope="module")
def controller(lab, tmp_path_factory):
    with Controller(tmp_path_factory.mktemp("controller"), CONFIG) as controller:
        introduce(lab, controller.api)
        for chain, switches in AT.items():
            controller.place(chain, {0: switches})
        yield controller


pytestmark = pytest.mark.usefixtures("controller")


def steering(lab):
    """The rules, without those that count one flow."""
    return {
        (switch, rule)
        for switch, rule in rules(lab)
        if not (f"table={Table.COUNT:d}," in rule and "nw_src" in rule)
    }


@contextmanager
def undisturbed(lab, *others):
    """Under load, nothing is lost, and each packet of two chains and of no chain keeps its path."""
    paths = {
        5050: ["h1", *AT["media"], "h8"],
        6000: ["h1", *AT["rack"], "h4"],
        6001: ["h1", "h8"],
    }
    with Wire(lab) as wire:
        with ExitStack() as stack:
            streams = [
                stack.enter_context(Stream(lab, stops[0], stops[-1], 30_000, 100, port))
                for port, stops in (*paths.items(), *enumerate(others, 7000))
            ]
            flows(streams[-1])
            yield
            flows(streams[-1])
        assert [stream.stop()[1:3] for stream in streams] == [(0, 0)] * len(streams)
        for stream, stops in zip(streams, paths.values(), strict=False):
            walks = wire.crossings(stream.mark)
            assert len(walks) == stream.sent
            for links in set(map(tuple, walks.values())):
                assert follows(lab.graph, list(links), stops), links


def test_each_chain_and_unmatched_traffic_takes_its_own_path(lab):
    for port in (5003, 5004, 5063, 5064, 5100):
        check_journey(lab, ["h1", *AT["media"], "h8"], dst_port=port)
    for port in (5002, 5101):
        check_journey(lab, ["h1", "h8"], dst_port=port)
    for host in ("h4", "h5"):  # two of this chain's VNFs share a switch
        check_journey(lab, ["h1", *AT["rack"], host])
    for host in ("h2", "h3", "h6"):
        check_journey(lab, ["h1", host])
    check_journey(lab, ["h1", *AT["media"], "h4"], dst_port=5050)  # the first match wins


def test_replies_of_a_symmetric_chain_pass_it_in_reverse(lab):
    stops = ["h2", *AT["mirror"], "h8"]
    check_journey(lab, stops, dst_port=53)
    check_journey(lab, stops[::-1], src_port=53)
    check_journey(lab, ["h8", "h2"], src_port=54)
    check_journey(lab, ["h8", "h1"], src_port=5050)  # media is not symmetric


def test_no_fragment_slips_past_a_chain_that_matches_on_ports(lab):
    for port in (5050, 6000):  # a switch cannot tell these apart
        check_journey(lab, ["h1", *AT["media"], "h8"], dst_port=port, fragments=3)
    for src, dst in (("h1", "h4"), ("h2", "h8"), ("h8", "h2")):  # rack or mirror might own these
        journey = send(lab, src, dst, dst_port=5050, fragments=3, patience=0.3)
        assert not journey.arrived
        assert journey.walks == [[(src, *lab.graph[src])]] * 3


def test_rates_are_counted_for_each_flow_and_chain(lab, controller):
    wanted = {("h3", "h5", "media"): 2e5, ("h3", "h5", "rack"): 1e5, ("h6", "h5", "rack"): 3e5}

    def measured():
        names = {lab.ip(host): host for host in lab.hosts}
        rates = {
            (names[flow["src"]], names[flow["dst"]], flow["chain"]): flow["rate"]
            for flow in controller.api.get("/flows")["flows"]
            if flow["rate"] > 10_000
        }
        return rates == pytest.approx(wanted, rel=0.1)

    with ExitStack() as stack:
        for (src, dst, chain), rate in wanted.items():
            stack.enter_context(Stream(lab, src, dst, rate, port=5050 if chain == "media" else 0))
        stack.enter_context(Stream(lab, "h3", "h8", 1e5))  # no chain, so no rate
        wait_until(measured, f"the rates {wanted}")


def test_a_chain_is_added_changed_and_deleted_under_load(lab, controller):
    api, before = controller.api, steering(lab)
    with undisturbed(lab, ["h3", "h7"]):
        for vnfs in (["x", "y"], ["y", "z", "x"]):
            api.request("PUT", "/chains/extra?before=media", {**EXTRA, "vnfs": vnfs})
            check_journey(lab, ["h3", *controller.switches("extra"), "h7"], dst_port=5050)
            controller.place("extra", {0: ["s3", "s5", "s2"][: len(vnfs)]})
            check_journey(lab, ["h3", *controller.switches("extra"), "h7"], dst_port=5050)
        api.request("DELETE", "/chains/extra")
        check_journey(lab, ["h3", "h7"])
    wait_until(lambda: steering(lab) == before, "the rules of before")


def test_an_invalid_change_is_refused_whole(lab, controller):
    before = steering(lab), controller.api.get("/chains")
    too_long = {**EXTRA, "vnfs": [f"v{n}" for n in range(12)]}
    with undisturbed(lab):
        for chain in (too_long, {**EXTRA, "match": {"dst_port": 80}}):
            with pytest.raises(InputError):
                controller.api.request("PUT", "/chains/extra", chain)
            assert "refused" in controller.reload(
                {**CONFIG, "chains": [RACK, MEDIA, MIRROR, chain]}
            )
        assert "refused" in controller.reload("chains: [")
    assert (steering(lab), controller.api.get("/chains")) == before


def test_live_changes_end_in_the_rules_of_a_restart(lab, controller):
    late = {"name": "late", "match": {"protocol": "tcp", "dst_port": 80}, "vnfs": ["z"]}
    with undisturbed(lab, ["h3", "h7"]):
        controller.api.request("PUT", "/chains/late", late)
        assert "reloaded" in controller.reload({**CONFIG, "chains": [EXTRA, MEDIA, RACK]})
        check_journey(lab, ["h3", *controller.switches("extra"), "h7"], dst_port=5050)
        check_journey(lab, ["h2", "h8"], dst_port=53)
        controller.place("extra", {0: ["s3", "s5"]})
        check_journey(lab, ["h3", "s3", "s5", "h7"])
    live, placement = steering(lab), controller.api.get("/placement")

    controller.stop()
    wipe(lab)
    controller.config = {**CONFIG, "chains": [EXTRA, MEDIA, RACK, late]}
    controller.start()
    introduce(lab, controller.api)
    controller.api.request("PUT", "/placement", placement)
    assert steering(lab) == live

    assert "reloaded" in controller.reload(CONFIG)
    controller.place("mirror", {0: AT["mirror"]})
