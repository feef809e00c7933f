"""A chain differs from a plain switch by its VNFs' jobs and by the manual's limits, exactly."""

import pytest
import yaml

from ppdc_controller.vnf_types.registry import TYPES
from tests.catalogue import manual
from tests.catalogue.case import CASES
from tests.catalogue.judge import FABRIC, LIMITS, NO_IPV6, PORTS, Trial
from tests.catalogue.testbed import ADDRESSES, BACKENDS, Testbed
from tests.support.middleboxes import PUBLIC, SERVICE
from tests.support.network import require_private_network

EXAMPLES = manual.examples()
# With replicas, a standby, and a match on ports. The other examples repeat the types' own trials.
SHORT_FORM = {"chains-1", "chains-6", "chains-7"}
ROUTER = "attach: router"
SERVERS, SERVERS6 = "10.0.0.8/29", "fd00::8/125"
# A type's keys, and the destinations of its symmetric chains if it needs such.
TRIALS = {
    "waypoint": ({}, []),
    "firewall": ({"deny": [{"protocol": "tcp", "dst_port": 23}]}, []),
    "monitor": ({}, []),
    "limiter": ({"rate": "100MB/s"}, []),
    "command": ({"program": "bridge"}, []),
    "nat": ({"address": PUBLIC}, [SERVERS]),
    "balancer": ({"address": SERVICE, "backends": [ADDRESSES[b] for b in BACKENDS]}, [SERVICE]),
    "cache": ({}, [SERVERS, SERVERS6]),
}


@pytest.fixture(scope="module")
def testbed(tmp_path_factory):
    """Once all the traffic has passed over plain learning switches."""
    require_private_network()
    with Testbed(tmp_path_factory.mktemp("catalogue")) as testbed:
        testbed.build()
        for server in ("server", "far"):
            faults = testbed.differences(lambda case, to=server: testbed.address(case.to or to))
            assert not faults, f"these cases fail on plain switches, to {server}"
        yield testbed


def test_the_table_of_limits_names_only_what_is_tried():
    assert LIMITS.keys() <= {*TYPES, FABRIC, NO_IPV6, PORTS, ROUTER}
    assert set().union(*LIMITS.values()) <= CASES.keys()


@pytest.mark.parametrize("kind", TYPES)
def test_a_type_differs_by_its_job_and_its_limits(testbed, kind):
    keys, destinations = TRIALS[kind]
    chain = {"vnfs": [{"name": "tried", "type": kind, **keys}]}
    chains = [
        {**chain, "name": f"to{number}", "match": {"dst": destination}, "symmetric": True}
        for number, destination in enumerate(destinations)
    ]
    warnings = Trial(testbed, chains or [chain]).check(LIMITS[kind])
    said = [line.partition("not transparent to: ")[2].partition(" (see")[0] for line in warnings]
    assert {name for names in said if names for name in names.split("; ")} == LIMITS[kind]


@pytest.mark.long
def test_a_tap_makes_no_difference(testbed):
    tap = {"name": "sensor", "type": "command", "attach": "tap"}
    Trial(testbed, [{"vnfs": [tap]}]).check(set())


@pytest.mark.long
def test_an_allow_list_stops_what_it_omits_and_what_servers_open(testbed):
    allow = [{"protocol": protocol, "dst": SERVERS} for protocol in ("icmp", "tcp", "udp")]
    allow += [{"dst": SERVERS6}]
    vnf = {"name": "fw", "type": "firewall", "allow": allow, **TRIALS["firewall"][0]}
    omitted = {"a protocol without ports", "two clients of a protocol without ports"}
    from_servers = {"a connection from the server to the client", "active FTP", "TFTP"}
    Trial(testbed, [{"vnfs": [vnf]}], jobs=omitted | from_servers).check(LIMITS["firewall"])


@pytest.mark.long
@pytest.mark.parametrize("symmetric", [True, False])
def test_the_router_recipe_differs_by_its_rules_and_as_a_hop(testbed, symmetric, request):
    [chain] = yaml.safe_load((manual.ROOT / "examples/router.yaml").read_text())["chains"]
    chain["symmetric"] = symmetric
    trial = Trial(testbed, [chain])
    trial.jobs = lambda: {case.name for case in CASES.values() if case.port == 23}
    trial.check(LIMITS[ROUTER])
    api = testbed.controller.api
    api.request("PUT", "/chains/rt", chain)
    request.addfinalizer(lambda: api.request("DELETE", "/chains/rt"))
    for near, far, hops in ("client", "server", 1), ("server", "client", 1), ("far", "client", 2):
        ping = f"ping -n -c1 -W5 -t{hops} {ADDRESSES[far]} || true"
        assert "From 169.254.1.2 icmp_seq=1 Time to live" in testbed.machines[near].sh(ping)


def test_a_match_on_udp_ports_before_another_chain_loses_fragments(testbed):
    dns = {"name": "dns", "match": {"protocol": "udp", "dst_port": 53}, "vnfs": ["log"]}
    Trial(testbed, [dns, {"vnfs": ["f1"]}]).check(LIMITS[PORTS])


def test_the_types_in_one_chain_add_no_difference_with_jumbo_frames(testbed, request):
    testbed.set_mtu(9000)
    request.addfinalizer(lambda: testbed.set_mtu(1500))
    vnfs = [{"name": kind, "type": kind, **keys} for kind, (keys, _) in TRIALS.items()]
    trial = Trial(testbed, [{"match": {"dst": SERVICE}, "symmetric": True, "vnfs": vnfs}])
    trial.check(trial.limits())


def test_the_examples_are_found():
    pages = {name.rpartition("-")[0] for name in EXAMPLES}
    assert pages >= {"chains", "getting-started"} and EXAMPLES.keys() >= SHORT_FORM


@pytest.mark.parametrize(
    "name", [x if x in SHORT_FORM else pytest.param(x, marks=pytest.mark.long) for x in EXAMPLES]
)
def test_an_example_of_the_manual_differs_by_its_jobs_and_its_limits(testbed, name):
    trial = Trial(testbed, EXAMPLES[name], ipv6=False)
    trial.check(trial.limits())
