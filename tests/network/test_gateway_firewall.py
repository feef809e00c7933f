"""Routed connections through a stateful firewall that moves, has replicas, and loses control."""

from contextlib import contextmanager

import pytest

from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import leaf_spine
from tests.support import faults
from tests.support.network import Controller
from tests.support.site import Site
from tests.support.vnfs import configuration, firewall, flows, sends

DENIED = 23


@pytest.fixture(scope="module")
def lab(agent):
    with EmulatedNetwork(leaf_spine(2, 2, 1), agent=agent) as lab:
        yield lab


@pytest.fixture(scope="module")
def controller(lab, tmp_path_factory):
    chains = [{"replicas": 2, "vnfs": [firewall("fw", DENIED)]}]
    config = configuration(lab.agent.socket, chains=chains, state="ppdc.db")
    with Controller(tmp_path_factory.mktemp("controller"), config) as controller:
        introduce(lab, controller.api)
        yield controller


@pytest.fixture
def site(lab, controller):
    controller.place("default", {0: ["s1"]})
    with Site(lab, controller) as site:
        yield site


@contextmanager
def undisturbed(lab, src, dst):
    """No packet is lost, no connection breaks, and the denied port stays shut."""
    ends = lab, src.name, dst.name
    with (
        Connections(*ends, 3, size=20_000, churn=5) as tcp,
        Stream(*ends, 10_000, 100) as udp,
        Stream(*ends, 10_000, 100, DENIED) as denied,
    ):
        flows(udp)
        yield udp
        flows(udp)
    assert not tcp.broken and not denied.arrivals
    assert udp.stop()[1:3] == (0, 0)


def through_a_gateway(site, **how):
    host = site.host("s3 10.1.0.1/24", via="10.1.0.254")
    return host, site.outside(site.router("s4 10.1.0.254/24"), **how)


def between_subnets(site, legs=("s4 10.2.0.254/24", "s3 10.3.0.254/24")):
    site.router(*legs)
    return [
        site.host(f"{at} 10.{n}.0.1/24", via=f"10.{n}.0.254") for n, at in ((2, "s3"), (3, "s4"))
    ]


@pytest.mark.long
def test_connections_survive_five_moves_and_a_killed_controller(site, lab, controller):
    with (
        undisturbed(lab, *through_a_gateway(site, masquerade=True)) as udp,
        undisturbed(lab, *between_subnets(site)),
    ):
        for switch in "s2", "s3", "s4", "s1", "s4":
            assert controller.place("default", {0: [switch]})["state_bytes"] > 0
        with faults.rewrites(lab) as rewritten:
            controller.kill()
            controller.start()
            wait_ready(controller.api, **lab.size)
            sends(udp, 250)  # past a drain, a health check and an audit
    assert not rewritten
    assert "WARNING" not in site.log


def test_both_ways_of_each_crossing_meet_the_same_replica(site, lab, controller):
    controller.place("default", {0: ["s3"], 1: ["s4"]})
    host, outside = through_a_gateway(site)
    pair = between_subnets(site, ["s3 10.2.0.254/24", "s4 10.3.0.254/24"])
    with undisturbed(lab, outside, host), undisturbed(lab, *pair):
        _, crossings = site.follow(*pair)
        assert [{to for _, to in links[:-1]} for links in crossings] == [{"s3"}, {"s4"}]
        controller.place("default", {0: ["s1"], 1: ["s4"]})
        controller.place("default", {0: ["s4"], 1: ["s3"]})
