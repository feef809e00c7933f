"""Another writer changes switches that the controller has stopped reading, and older ones."""

import pytest

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from ppdc_controller.steering.pipeline import Table
from tests.support.simulated import Switch
from tests.support.simulated_rig import running

pytestmark = pytest.mark.long

RULES, GROUPS = 1, 7  # kinds of statistics


def noting_reads(switch):
    reads = []

    def statistics(kind, request):
        if kind == GROUPS or (kind, request[:1]) == (RULES, b"\xff"):
            reads.append(kind)
        return Switch.statistics(switch, kind, request)

    switch.statistics = statistics
    return reads


def held(switch):
    rules = {key: (v[0], v[2]) for key, v in switch.rules.items() if key[0] != Table.COUNT}
    return rules, dict(switch.groups), dict(switch.meters)


def tamperings(switch):
    key = max(key for key in switch.rules if key[0] == Table.FORWARD)
    (cookie, _, instructions), other = switch.rules[key], (key[0], key[1] + 1, key[2])
    group, meter = min(switch.groups), min(switch.meters)
    yield lambda: switch.tamper(other, 0, b"")
    yield lambda: switch.tamper(key)
    yield lambda: switch.tamper(key, cookie, b"")
    yield lambda: (switch.tamper(key), switch.tamper(other, cookie, instructions))
    yield lambda: switch.groups.update({group: b"\0\x08" + switch.groups[group][2:8]})
    yield lambda: switch.meters.pop(meter)


# https://github.com/antrea-io/antrea/pull/297: what was set up on a connection went with it.
@pytest.mark.parametrize("has_monitor", [True, False])
def test_every_kind_of_change_is_undone_after_a_reconnection(tmp_path, has_monitor):
    with running(tmp_path) as (rig, network):
        switch = network.hosts["h1"][0]
        switch.has_monitor, reads = has_monitor, noting_reads(switch)
        network.do(switch.transport.abort)
        wait_until(lambda: switch.connections == 2, "the switch to return")
        rig.says(f"switch {switch.name} is back")
        network.announce()
        wait_ready(rig.api, **network.size, hosts=len(network.hosts))
        rig.move(rig.switches())  # returns once no update is under way
        quiet = [GROUPS, GROUPS, GROUPS] if has_monitor else [RULES, GROUPS, RULES]
        for tamper in tamperings(switch):
            reads.clear()
            wait_until(lambda: reads[-3:] == quiet, "audits that find nothing", 60)
            before = network.do(held, switch)
            network.do(tamper)
            wait_until(lambda b=before: network.do(held, switch) == b, "the change to be undone")
        assert "reports the error" not in rig.log
