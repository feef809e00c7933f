"""A server that is cut off with nothing closed: its switches and its agent only fall silent."""

import signal
from contextlib import contextmanager

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support import faults
from tests.support.network import MANUAL
from tests.support.service_load import ServiceLoad
from tests.support.split_agents import split_agents
from tests.support.vnfs import firewall

CUT, REST = ["s1", "s2"], ["s3", "s4", "s5"]
DSCP = 7  # tells the sessions of the switches in CUT from the others


@pytest.fixture(scope="module")
def lab():
    with EmulatedNetwork(leaf_spine(3, 2, 1)) as lab:
        for switch in CUT:
            vsctl("set", "Controller", switch, f"other_config:dscp={DSCP}")
        yield lab


@contextmanager
def cut_off(lab, agent):
    rules = f"""table ip cut {{ chain input {{
        type filter hook input priority 0;
        ip dscp {DSCP} ct mark set 1
        ct mark 1 drop
    }}; }}\n"""
    with faults.links_silent(lab, *lab.graph.edges(CUT)):
        agent.process.send_signal(signal.SIGSTOP)
        run("nft", "-f", "-", stdin=rules)
        try:
            yield
        finally:
            run("nft", "delete table ip cut")
            agent.process.send_signal(signal.SIGCONT)


@pytest.mark.long
def test_the_standby_on_another_server_takes_over(lab, control, tmp_path):
    def standby():
        listed = controller.api.get("/vnfs")["vnfs"]
        return [each["switch"] for each in listed if each["standby"] == "in_step"]

    with split_agents(lab, tmp_path, [CUT, REST]) as agents:
        keys = {"agents": [each.url for each in agents], "agent_tls": str(tmp_path / "tls")}
        chain = {"vnfs": [firewall("fw", 23, standby=True)]}
        controller = control({**MANUAL, **keys, "chains": [chain]})
        controller.move(["s1"])
        with ServiceLoad(lab, "h1", "h2", denied=23) as load:
            spare = wait_until(lambda: set(standby()) & set(REST), "a standby on the other server")
            mark = load.mark()
            with cut_off(lab, agents[0]):
                outage = load.outage(mark)
                assert set(controller.switches()) == spare
        assert "s2 is silent while a standby's switch answers" in controller.log
        assert not load.broken and not load.leaked
        print(f"outage: {outage:.2f} s")
