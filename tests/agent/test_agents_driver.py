"""Which agent the controller asks, and with what, against agents that only answer."""

import json
import socketserver
import threading

import pytest

from ppdc_controller.control.decide.servers import Servers
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.chain import Chain, Vnf
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.placement import Slot
from ppdc_controller.vnf import client
from ppdc_controller.vnf.agents import connect
from ppdc_controller.vnf.driver import DriverError
from ppdc_controller.vnf.lease import Lease
from ppdc_controller.vnf.transport import dial

FIREWALL = Vnf(name="fw", type="firewall")


class Fake(socketserver.UnixStreamServer):
    """Without `dpids` it is of the first release, which refuses keys that it does not know."""

    def __init__(self, path, dpids):
        super().__init__(str(path), None)
        self.dpids, self.served = dpids, []
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def finish_request(self, link, _):
        with link.makefile("rb") as incoming:
            if not (line := incoming.readline()):
                return
        request = json.loads(line)
        answer = {"instances": [], "ingress": 1, "egress": 2, "bytes": 0}
        if self.dpids is not None:
            answer["switches"] = [f"{dpid:016x}" for dpid in self.dpids]
        elif "cpu" in request:
            answer = {"error": "cpu: unknown key"}
        elif request.keys() & {"generation", "peer", "port_block"}:
            answer = {"error": "unknown key"}
        if "error" not in answer:
            self.served.append(request)
        link.sendall(json.dumps(answer).encode() + b"\n")


@pytest.fixture
def fakes(tmp_path, stack):
    def make(*switches, lease=None):
        made = [stack.enter_context(Fake(tmp_path / str(n), s)) for n, s in enumerate(switches)]
        for each in made:
            stack.callback(each.shutdown)
        driver = connect(Config(agents=list(map(str, range(len(made))))), tmp_path, lease)
        for agent in driver.agents:
            driver.instances(agent)
        return driver, *made

    return make


def test_an_agent_of_the_first_release_serves_the_rest_and_gets_no_new_key(fakes):
    driver, old, new = fakes(None, [1], lease=Lease(5, lambda: True))
    assert driver.switches() is None
    driver.start("a", 1, FIREWALL)
    driver.start("b", 2, Vnf(name="c", type="cache"))
    assert [each.get("id") for each in old.served] == [None, "b"]
    assert [(each.get("id"), each["generation"]) for each in new.served] == [(None, 5), ("a", 5)]
    with pytest.raises(DriverError, match="exchanges no state with other agents"):
        driver.copy_state("a", "b")


@pytest.mark.parametrize("ends", ["between requests", "during a handshake"])
def test_no_change_goes_out_once_the_lease_has_ended(fakes, monkeypatch, ends):
    allowed, dials, refusals = 8, [], []

    def holds():
        spent = len(dials) if ends == "during a handshake" else len(agent.served)
        if spent >= allowed + (ends == "during a handshake"):
            refusals.append(spent)
            return False
        return True

    driver, agent = fakes([1], lease=Lease(5, holds))
    agent.served.clear()
    monkeypatch.setattr(client, "dial", lambda *args: dials.append(None) or dial(*args))
    names = [f"i{number}" for number in range(12)]
    stopping = threading.Thread(target=list, args=[map(driver.stop, names)], daemon=True)
    stopping.start()
    wait_until(lambda: len(refusals) > 2, "the lease to end")
    assert len(agent.served) == 8
    allowed = 100
    stopping.join(10)
    assert [each["id"] for each in agent.served] == names


def test_only_a_served_switch_gets_an_instance_and_no_cluster_no_generation(fakes):
    driver, one, _ = fakes([1], [2, 3])
    assert driver.switches() == {1, 2, 3}
    with pytest.raises(DriverError, match="serves the switch 0000000000000004"):
        driver.start("a", 4, FIREWALL)
    assert one.served == [{"version": 1, "op": "list"}]


def test_caches_on_different_agents_get_different_ports(fakes):
    driver, *agents = fakes([0], [1])
    for number in range(7):
        driver.start(f"c{number}", number % 2, Vnf(name="c", type="cache"))
    assert len({each["port_block"] for agent in agents for each in agent.served[1:]}) == 7


def test_what_a_lost_agent_runs_stays_and_waypoints_go_anywhere():
    one, two = (Chain(name=f"c{n}", vnfs=[FIREWALL, "point"], replicas=n) for n in (1, 2))
    running = {Slot(chain=name, vnf="fw", replica=0): "s3" for name in ("c1", "c2")}
    servers = Servers({"s1", "s2"}, {"s3", "s4"}, running)
    allowed = [[vnf.switches for vnf in chain.vnfs] for chain in servers.limit([one, two])]
    assert allowed == [[("s3",), None], [("s1", "s2", "s3"), None]]
    assert servers.held([one, two]) == {"c2"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"agents": ["tcp://a:1"]}, "tls://HOST:PORT"),
        ({"agents": ["tls://a"]}, "tls://HOST:PORT"),
        ({"agents": ["tls://a:65536"]}, "from 1 to 65535"),
        ({"agents": ["tls://a:1"]}, "needs `agent_tls`"),
        ({"agent": "a", "agents": ["a"]}, "agents are at"),
        ({"agents": ["tls://a:1"], "agent_tls": "none"}, "cannot read .*ca.pem"),
    ],
)
def test_bad_keys_are_explained(tmp_path, keys, words):
    with pytest.raises((ValueError, InputError), match=words):
        connect(Config(**keys), tmp_path)


@pytest.mark.parametrize(("keys", "waited"), [({}, 0.1), ({"agent_timeout": 0.2}, 0.2)])
def test_only_the_default_timeout_follows_the_machines_speed(tmp_path, monkeypatch, keys, waited):
    monkeypatch.setattr("ppdc_controller.vnf.timeouts.slowness", lambda: 0.01)
    driver = connect(Config(agent="silent", **keys), tmp_path)
    with (
        socketserver.UnixStreamServer(str(tmp_path / "silent"), None),
        pytest.raises(DriverError, match=f" {waited} s"),
    ):
        driver.probe("fw")


@pytest.mark.parametrize(
    ("dpids", "keys", "limit"),
    [
        ([1], {}, None),
        ([1], {"cpu": 0.5}, 0.5),
        ([1], {"cpu": 0.5, "cpu_per_gbit": 2}, None),
        ([1], {"cpu": 0.5, "cpu_per_gbit": 2, "throughput": "500Mbit"}, 1.5),
        (None, {"cpu": 0.5}, None),  # a released agent
    ],
)
def test_an_agent_that_knows_the_key_is_told_the_most_cores_a_plan_gives(fakes, dpids, keys, limit):
    driver, agent = fakes(dpids)
    driver.start("a", 1, Vnf(name="f", type="command", **keys))
    assert (agent.served[-1]["op"], agent.served[-1].get("cpu")) == ("start", limit)
