"""A switch that refuses to match a part of a VLAN id."""

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.model.topologies import leaf_spine
from ppdc_controller.steering.pipeline import Table
from tests.support.simulated import Simulation
from tests.support.simulated_rig import Rig, tables

EXACT_TAG, MASKED_TAG = bytes.fromhex("80000c02"), bytes.fromhex("80000d04")


def test_it_gets_a_rule_for_each_edge_switch_and_raises_no_alarm(tmp_path):
    with Rig(tmp_path) as rig:
        network = Simulation(leaf_spine(2, 4, 1), rig.address[1])
        leaves = {switch.name for switch, _ in network.hosts.values()}
        old, new = sorted(leaves)[:2]
        network.switches[old].masks_vlan = False
        with network:
            wait_ready(rig.api, **network.size)
            network.announce()
            wait_ready(rig.api, hosts=len(network.hosts))
            rig.move([*sorted(leaves)[2:], old])
            rig.says(f"switch {old} cannot mask a VLAN id")
            assert not rig.api.get("/status")["warnings"] and " ERROR " not in rig.log
            paths = {
                name: [match for table, _, match in rules if table == Table.FORWARD]
                for name, (rules, _) in tables(network).items()
            }
    edge_tags = {m[8:10] for m in paths[old] if m[4:8] == EXACT_TAG and m[8] & 0x08}
    assert len(edge_tags) == len(leaves)
    assert any(MASKED_TAG in match for match in paths[new])
