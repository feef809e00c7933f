"""Past its caps, over TLS and open to the network, the controller still steers every packet."""

import itertools
import re
from contextlib import ExitStack

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.api.client import Client
from ppdc_controller.lab.controller import MANAGER, introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import MANUAL, wipe
from tests.support.simulated_rig import Rig
from tests.support.wire import check_paths, cost, follows, probe


@pytest.fixture(scope="module")
def lab():
    with EmulatedNetwork(leaf_spine(2, 3, 2)) as lab:
        yield lab


def test_flows_past_the_cap_are_steered_and_counted_together(lab, control):
    controller, h1 = control({**MANUAL, "limits": {"flows": 2}}), lab.ip("h1")
    check_paths(lab, controller.switches(), [("h5", "h6"), ("h6", "h5")])
    with Stream(lab, "h1", "h3", 100_000) as one, Stream(lab, "h1", "h5", 200_000) as other:
        wait_until(
            lambda: controller.rates().get((h1, h1)) == pytest.approx(300_000, rel=0.2),
            "both streams in one count",
        )
        check_paths(lab, controller.switches())
        assert (one.stop().lost, other.stop().lost) == (0, 0)
    assert sum(src != dst for src, dst in controller.rates()) <= 2
    assert "2 flows are tracked (limits.flows); more count in aggregate" in controller.log


def test_hosts_past_the_cap_are_steered(lab, control):
    controller = control({**MANUAL, "limits": {"hosts": 3}}, announce=False)
    chain, pairs = controller.switches(), list(itertools.permutations(lab.hosts, 2))[::3]
    for (src, dst), links in zip(pairs, probe(lab, pairs), strict=True):
        # After the chain, the controller may carry a packet to a host that it has to look for.
        stops = [src, *chain]
        assert follows(lab.graph, links[: cost(lab.graph, stops)], stops)
        assert links[-1][1] == dst
    assert controller.api.get("/status")["hosts"] <= 3
    assert "too many hosts (limits.hosts" in controller.log


def test_the_traffic_of_hosts_past_the_cap_is_counted(lab, control):
    controller = control({**MANUAL, "limits": {"hosts": 3}}, announce=False)
    with ExitStack() as stack:
        for pair in ("h1", "h4"), ("h3", "h6"), ("h5", "h2"):
            stack.enter_context(Stream(lab, *pair, 30_000))
        wait_until(
            lambda: sum(controller.rates().values()) == pytest.approx(90_000, rel=0.2),
            "all three streams in the rates",
        )


def test_rest_off_loopback_wants_the_token_that_it_logs(tmp_path, monkeypatch):
    monkeypatch.delenv("PPDC_TOKEN", raising=False)

    class Open(Rig):
        def _answers(self):
            return "Bearer" in self.log

    with Open(tmp_path, manager=[*MANAGER, "--wsapi-host=0.0.0.0"]) as rig:
        with pytest.raises(InputError, match="send the token"):
            rig.api.get("/status")
        token = re.search(r"Bearer (\S+)`", rig.log)[1]
        assert Client(rig.api.url, token=token).get("/status")["switches"] == 0


def test_switches_connected_over_tls_carry_traffic(lab, tmp_path):
    """Last, since it points the switches elsewhere."""
    for name in "controller", "switch":
        run(
            *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"),
            *("-keyout", f"{tmp_path}/{name}.key", "-out", f"{tmp_path}/{name}.pem"),
        )
    flags = "--ctl-privkey=controller.key --ctl-cert=controller.pem --ca-certs=switch.pem"
    manager = [*MANAGER, *flags.split(), "--ofp-ssl-listen-port=6654"]
    wipe(lab)
    with Rig(tmp_path, manager=manager) as rig:
        files = "switch.key", "switch.pem", "controller.pem"
        vsctl("set-ssl", *(str(tmp_path / name) for name in files))
        for switch in lab.switches:
            vsctl("set-controller", switch, "ssl:127.0.0.1:6654")
        introduce(lab, rig.api)
        check_paths(lab, rig.switches())
        rig.move(["s5", "s4", "s3"])
        check_paths(lab, ["s5", "s4", "s3"])
        assert "disconnected" not in rig.log
