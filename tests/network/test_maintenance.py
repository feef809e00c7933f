"""Switches and servers are drained, stopped and restored, and nothing else notices."""

import pytest

from ppdc_controller.lab.system import wait_until
from tests.support.cluster import DENIED, Cluster
from tests.support.maintenance import drained, window
from tests.support.service_load import ServiceLoad
from tests.support.vnfs import firewall

# The hosts that talk, while these switches and then the server of the last go in turn.
ROUNDS = (
    (("h1", "h3"), ("s1", "s2", "s4"), "s1"),
    (("h2", "h3"), ("s3",), "s3"),
    (("h1", "h2"), ("s5",), "s2"),
)


def a_standby_leaves(api):
    def homes():
        return [each["switch"] for each in api.get("/vnfs")["vnfs"] if each["standby"]]

    api.request("PUT", "/chains/default", {"vnfs": [firewall("fw", DENIED, standby=True)]})
    [home] = wait_until(homes, "a standby")
    api.request("PUT", f"/switches/{home}/drain")
    assert home not in homes()
    assert home not in wait_until(homes, "another standby")
    api.request("DELETE", f"/switches/{home}/drain")


@pytest.mark.long
def test_each_switch_and_each_server_in_turn_and_then_a_takeover(tmp_path):
    with Cluster(tmp_path) as cluster:
        lab, (leader, standby) = cluster.lab, cluster.settled()
        try:
            for ends, switches, on_server in ROUNDS:
                with ServiceLoad(lab, *ends, denied=DENIED) as load:
                    for switch in switches:
                        window(lab, leader.api, load, switch)
                    window(lab, leader.api, load, on_server, server=True)
                print(f"{load.lost} of {load.udp.sent:,} datagrams lost")
                assert not (load.lost or load.leaked or load.broken)
            a_standby_leaves(leader.api)
            leader.api.request("PUT", "/switches/s1/drain?server=true")
            leader.process.kill()
            wait_until(standby.leads, "the takeover", 60)
            assert drained(standby.api) == {"s1": "drained", "s4": "drained"}
            released = standby.api.request("DELETE", "/switches/s4/drain?server=true")
            assert released == {"released": ["s1", "s4"]}
        finally:
            print(logs := cluster.logs())  # pytest shows them beside a failure
    assert "Traceback" not in logs
