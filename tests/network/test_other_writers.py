"""Rules that somebody else writes into the switches. The wire and ovs-ofctl are the judges."""

import re
import signal

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from ppdc_controller.steering.pipeline import Meter
from tests.support.network import MANUAL, Controller, caches_refreshed, check_tcp, ofctl, steering
from tests.support.wire import check_paths

PAIRS = [("h1", "h2"), ("h1", "h3")]


@pytest.fixture(scope="module")
def lab():
    with EmulatedNetwork(leaf_spine(2, 2, 2), static_arp=True) as lab:
        yield lab


@pytest.fixture(scope="module")
def shared(lab, tmp_path_factory):
    with Controller(tmp_path_factory.mktemp("writers"), {**MANUAL, "state": "db"}) as controller:
        introduce(lab, controller.api)
        check_paths(lab, controller.switches(), PAIRS)
        yield controller


def port_of(lab, host):
    return next(name for name, _, peer in lab.ports() if peer == host)


def all_is_as_before(lab, controller, before):
    wait_until(lambda: steering(lab) == before, "the controller's rules, and no others", 20)
    caches_refreshed()
    check_paths(lab, controller.switches(), PAIRS)


def test_the_controllers_own_rules_are_not_taken_for_foreign(lab, shared):
    home = shared.switches()
    shared.move(home[::-1])
    # Audits come in turn, so by the time that one switch has had two, each has had one.
    for _ in range(2):
        ofctl("add-flow", "s1", "table=9,actions=drop")
        wait_until(lambda: "table=9" not in ofctl("dump-flows", "s1"), "an audit")
    assert all("table 9" in line for line in re.findall(".*foreign.*", shared.log))
    assert "has lost" not in shared.log


TAMPERING = {
    "added": ("add-flow", "ip,nw_dst=10.0.0.2,actions=output:{h2}"),
    "extension": ("add-flow", "table=1,priority=65000,tcp,ip_frag=no,tcp_dst=80,actions=drop"),
    "replacing": ("add-flow", "table=4,priority=0,actions=output:{h2}"),
    "modified": ("mod-flows", "table=3,actions=output:{h2}"),
    "counter": ("mod-flows", "table=2,ip,nw_dst=10.0.0.2,actions=output:{h2}"),
    "our cookie": ("add-flow", "cookie=0xdc10000000000001,ip,ip_frag=no,actions=output:{h2}"),
}


@pytest.mark.parametrize("kind", TAMPERING)
def test_a_foreign_rule_is_removed_with_a_warning(lab, shared, kind):
    before, (command, rule) = steering(lab), TAMPERING[kind]
    rule = rule.format(h2=port_of(lab, "h2"))
    ofctl(command, "s3", rule)
    table = rule[6] if rule.startswith("table=") else "0"
    wait_until(
        lambda: any(
            warning.startswith(f"switch s3 had a foreign rule (table {table},")
            for warning in shared.api.get("/status")["warnings"]
        ),
        "a warning",
    )
    all_is_as_before(lab, shared, before)


@pytest.mark.parametrize(
    "buckets",
    [
        "type=select,bucket=pop_vlan,output:{h2}",
        "type=select,bucket=output:{s1},bucket=output:{s2},bucket=output:{h2}",
        "type=all,bucket=output:{s1},bucket=output:{s2}",
        "type=select",
    ],
)
def test_a_group_that_was_modified_is_restored_with_a_warning(lab, shared, buckets):
    before = steering(lab)
    ports = {peer: name for name, switch, peer in lab.ports() if switch == "s3"}
    group = re.search(r"group_id=(\d+)", ofctl("dump-groups", "s3"))[1]
    ofctl("mod-group", "s3", f"group_id={group},{buckets.format(**ports)}")
    all_is_as_before(lab, shared, before)
    shared.says(f"switch s3 had a foreign change to group {group}")


def test_rules_written_while_the_controller_was_away_keep_no_switch_out(lab, shared):
    before = steering(lab)
    shared.kill()
    for command, rule in TAMPERING.values():
        ofctl(command, "s3", rule.format(h2=port_of(lab, "h2")))
    shared.start()
    wait_ready(shared.api, **lab.size)
    all_is_as_before(lab, shared, before)


def test_with_the_controller_away_a_flow_without_a_counter_is_not_reported(lab, shared):
    def reported():
        lines = ofctl("dump-flows", "s4", "table=2").splitlines()
        return [line for line in lines if "CONTROLLER" in line]

    switches = shared.switches()
    wait_until(reported, "the switch to report new flows")
    shared.kill()
    try:
        wait_until(lambda: not reported(), "the switch to stop reporting", 20)
        check_tcp(lab, "h4", "h3")
        check_paths(lab, switches, [("h4", "h3")])
    finally:
        shared.start()
        wait_ready(shared.api, **lab.size)
    check_tcp(lab, "h4", "h3")
    wait_until(lambda: ("10.0.0.4", "10.0.0.3") in shared.rates(), "the flow to be measured")


@pytest.mark.parametrize(
    "commands",
    [
        [("del-meters",)],
        [("del-meter", f"meter={Meter.DROPS:d}")],  # takes none of the compiled rules along
        [("mod-meter", f"meter={Meter.HOSTS:d},pktps,band=type=drop,rate=1"), ("del-flows", "arp")],
    ],
    ids=["all", "one", "changed"],
)
def test_meters_are_restored_with_the_rules_that_use_them(lab, shared, commands):
    def held():
        rules = {rule for switch, rule in steering(lab) if switch == "s3" and "meter" in rule}
        return rules, sorted(map(str.split, ofctl("dump-meters", "s3").split("meter=")[1:]))

    before, rules = held(), steering(lab)
    assert all(before)
    for command, *arguments in commands:
        ofctl(command, "s3", *arguments)
    wait_until(lambda: held() == before, "the meters")
    all_is_as_before(lab, shared, rules)
    # An audit that was under way may first see the rules that went with the meters.
    assert any("s3 has lost" in each for each in shared.api.get("/status")["warnings"])


@pytest.mark.long
def test_a_rule_that_was_given_a_timeout_is_restored_when_it_expires(lab, shared):
    shared.move(shared.switches())  # returns once no old rule is waiting to be removed
    before, seen = steering(lab), len(shared.log)
    rule = min(rule for switch, rule in before if switch == "s4" and "table=4" in rule)
    ofctl("add-flow", "s4", f"hard_timeout=5,{rule}")
    shared.says("switch s4 has lost rules", seen)
    all_is_as_before(lab, shared, before)


@pytest.mark.long
def test_a_change_while_the_flow_monitor_is_paused_is_undone(lab, shared, tmp_path):
    before, many = steering(lab), tmp_path / "rules"
    many.write_text("".join(f"table=9,priority={n},actions=drop\n" for n in range(40_000)))
    shared.process.send_signal(signal.SIGSTOP)
    try:
        ofctl("add-flows", "s3", "--bundle", str(many))
        ofctl("del-flows", "s3", "table=9")
        ofctl("mod-flows", "s3", f"table=3,actions=output:{port_of(lab, 'h2')}")
    finally:
        shared.process.send_signal(signal.SIGCONT)
    all_is_as_before(lab, shared, before)


# https://github.com/openvswitch/ovs-issues/issues/184: Open vSwitch empties its tables by itself
# when a bridge is given a controller.
@pytest.mark.long
def test_a_switch_that_flushed_its_tables_is_filled_and_watched_again(lab, shared):
    seen, target = len(shared.log), run("ovs-vsctl", "get-controller", "s3").strip()
    run("ovs-vsctl", "del-controller", "s3")
    run("ovs-vsctl", "set-controller", "s3", target)
    shared.says("switch s3 is back", seen)
    introduce(lab, shared.api)
    caches_refreshed()
    check_paths(lab, shared.switches(), PAIRS)
    for _ in range(2):
        ofctl("add-flow", "s3", "table=9,actions=drop")
        wait_until(lambda: "table=9" not in ofctl("dump-flows", "s3"), "an audit")
