"""Chains are edited and hosts move, and open connections carry on."""

import json
import socket
from contextlib import ExitStack, contextmanager

import pytest

from ppdc_controller.agent.system import namespace_of
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.topologies import leaf_spine
from tests.network.test_draining_command import RESPONDER, SERVER
from tests.support.middleboxes import DENIED, SERVICE, balancer, nat
from tests.support.network import MANUAL, Controller, ofctl
from tests.support.vnfs import firewall, flows, trickle
from tests.support.web import Web

# The spine s1; h1 and h2 on the leaf s2, h3 and h4 on s3. hN is 10.0.0.N.
FIREWALL, CACHE = firewall("fw", DENIED), {"name": "cache", "type": "cache"}
COUNT = {"name": "count", "type": "monitor"}
FROM_H1 = {"src": "10.0.0.1/32"}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    (folder / "agent.yaml").write_text(json.dumps({"programs": {"responder": RESPONDER}}))
    agent = AgentProcess(folder / "agent.sock", folder / "agent.yaml")
    with EmulatedNetwork(leaf_spine(1, 2, 2), agent=agent) as lab:
        yield lab


class Rig(ExitStack):
    def __init__(self, lab, proxy, folder):
        super().__init__()
        self.lab, self.folder = lab, folder
        self.config = {**MANUAL, "agent": str(proxy.path), "state": "state.db", "chains": []}
        self.config["switches"] = {"capacity": 4}
        self.start()
        introduce(lab, self.controller.api)

    def start(self):
        self.controller = self.enter_context(Controller(self.folder, self.config))

    def put(self, vnfs, name="c", match=FROM_H1, **keys):
        chain = {"vnfs": vnfs, "symmetric": True, "match": match, **keys}
        self.controller.api.request("PUT", f"/chains/{name}", chain)

    def reload(self, vnfs):
        chain = {"name": "c", "vnfs": vnfs, "symmetric": True, "match": FROM_H1}
        assert self.controller.reload(self.config | {"chains": [chain]}).startswith("reloaded")


@pytest.fixture(scope="module")
def shared_rig(lab, proxy, tmp_path_factory):
    with Rig(lab, proxy, tmp_path_factory.mktemp("controller")) as rig:
        yield rig


@pytest.fixture
def rig(shared_rig, proxy):
    yield shared_rig
    proxy.faults.clear()
    api = shared_rig.controller.api
    for chain in api.get("/chains")["chains"]:
        api.request("DELETE", f"/chains/{chain['name']}")


def carries_on(*groups):
    """Waits for more data than can have been under way."""
    goals = {tcp: tcp.echoed + 3 * 2000 * tcp.opened for tcp in groups}
    wait_until(lambda: all(t.broken or t.echoed >= goal for t, goal in goals.items()), "echoes")
    assert not [why for tcp in groups for why in tcp.broken]


def test_downloads_finish_whatever_is_done_around_their_cache(lab, rig):
    rig.put([CACHE])
    with Web(lab) as web:
        downloads = [web.download()]
        with trickle(lab) as udp, web.busy() as answers:
            flows(udp)
            rig.put([CACHE, "w"])
            rig.reload([COUNT, CACHE, "w"])
            downloads.append(web.download())
            rig.put([CACHE | {"storage": "300MB"}], match=FROM_H1 | {"dst": "10.0.0.0/24"})
            downloads.append(web.download())
            rig.put([CACHE | {"storage": "300MB"}, COUNT])  # while the first instance finishes
            flows(udp)
        assert answers and udp.stop()[1:3] == (0, 0)
        rig.put([COUNT, CACHE | {"storage": "300MB"}])
        assert web.get("/new") == "MISS"
        for finish in downloads:
            finish()


def test_a_reordering_that_is_undone_leaves_the_download_running(lab, rig, proxy):
    rig.put([CACHE, COUNT])
    with Web(lab) as web:
        finish = web.download()
        proxy.once("finish", lambda *_: {"error": "no room"})
        with pytest.raises(UnavailableError, match=r"nothing was changed.*no room"):
            rig.put([COUNT, CACHE])
        finish()
        assert web.get("/new") == "MISS"


def test_a_draining_program_keeps_its_connection(lab, rig):
    program = {"name": "responder", "type": "command", "drain": "10min"}
    rig.put([program])
    with namespace_of(lab.net["h1"].pid):
        link = socket.create_connection(SERVER, 10)
    with link:
        answers = set()
        for vnfs in ([program], ["w", program], [program, "w"], [program | {"drain": "9min"}]):
            rig.put(vnfs)
            link.send(b"?")
            answers.add(link.recv(100))
    assert len(answers) == 1 and all(answers)


def test_connections_outlast_edits_around_a_firewall_a_balancer_and_a_nat(lab, rig):
    lb, out, other = balancer(["10.0.0.3"]), nat(), firewall("other", 24)
    more = balancer(["10.0.0.3", "10.0.0.4"]), nat(ports="1024-60000")
    rig.put([FIREWALL, lb, out])
    with Connections(lab, "h1", ["h3", "h4"], 5, service=SERVICE, timeout=10) as tcp:
        for edit, vnfs in (
            (rig.put, ["w", FIREWALL, lb, COUNT, out]),
            (rig.reload, [COUNT, FIREWALL, "w", lb, out]),
            (rig.put, [other, FIREWALL, lb, out]),  # it learns the connections from the first
            (rig.reload, [firewall("fw", 25), other, *more]),
            (rig.put, [other, *more]),
        ):
            edit(vnfs)
            carries_on(tcp)
    assert "may hang" not in rig.controller.log
    rig.put([*more, other])
    rig.controller.says("connections of chain c may hang: other did not see them begin")


@contextmanager
def unplugged(lab, host, leaf):
    """On leaving, the host's cable is in this leaf."""
    link = lab.net[host].defaultIntf().link
    (cable,) = (end.name for end in (link.intf1, link.intf2) if end.node.name != host)
    vsctl("del-port", cable)
    try:
        yield
    finally:
        vsctl("add-port", leaf, cable)
        lab.announce()


def move(lab, host, leaf):
    with unplugged(lab, host, leaf):
        pass


@pytest.mark.parametrize(
    ("vnf", "mover", "service"),
    [
        (FIREWALL, "h1", None),
        pytest.param(balancer(["10.0.0.2"]), "h1", SERVICE, marks=pytest.mark.long),
        (nat(), "h2", None),
    ],
    ids=["firewall", "balancer", "nat"],
)
def test_state_follows_a_host_to_another_leaf_and_back(lab, rig, vnf, mover, service):
    rig.put([vnf], replicas=2)
    rig.controller.place("c", {0: ["s3"], 1: ["s2"]})
    with Connections(lab, "h1", "h2", 50, interval=0.3, service=service, timeout=15) as old:
        try:
            move(lab, mover, "s3")
            carries_on(old)
            with Connections(lab, "h1", "h2", 5, service=service, timeout=15) as new:
                move(lab, mover, "s2")
                carries_on(old, new)
        finally:
            move(lab, mover, "s2")
    assert not old.broken + new.broken


@pytest.fixture
def pair(lab, rig):
    """Connections whose replica depends on the leaf of h1."""
    rig.put([FIREWALL], replicas=2)
    rig.controller.place("c", {0: ["s3"], 1: ["s2"]})
    with Connections(lab, "h1", "h2", 5, timeout=60) as tcp:
        yield tcp
        move(lab, "h1", "s2")


def test_state_waits_for_a_host_that_is_unplugged_while_its_replica_moves(lab, rig, pair):
    def is_known():
        return lab.ip("h1") in {n["id"] for n in rig.controller.api.get("/topology")["nodes"]}

    with unplugged(lab, "h1", "s3"):
        wait_until(lambda: not is_known(), "h1 to be forgotten")
        rig.controller.place("c", {0: ["s3"], 1: ["s1"]})
        rig.controller.place("c", {0: ["s3"], 1: ["s2"]})
    carries_on(pair)


def test_state_follows_a_host_that_moves_during_a_move_of_the_replicas(lab, rig, proxy, pair):
    def copy_and_move(_, forward):
        answer = forward()
        move(lab, "h1", "s3")
        wait_until(lambda: f"nw_src={lab.ip('h1')} " in ofctl("dump-flows", "s3", "table=0"), "h1")
        return answer

    proxy.once("carry", copy_and_move)
    rig.controller.place("c", {0: ["s1"], 1: ["s2"]})
    assert not proxy.faults
    carries_on(pair)


def test_a_transfer_that_fails_is_tried_again(lab, proxy, pair):
    proxy.once("finish", lambda *_: proxy.HANG_UP)
    move(lab, "h1", "s3")
    wait_until(lambda: not proxy.faults, "the first attempt")
    carries_on(pair)


def test_state_follows_a_host_that_moves_while_the_controller_is_down(lab, rig, pair):
    rig.controller.kill()
    move(lab, "h1", "s3")
    rig.start()
    wait_ready(rig.controller.api)
    lab.announce()
    carries_on(pair)


def test_udp_and_tcp_share_an_address_and_a_port_and_one_outlasts_the_other(lab, rig):
    dns = {"dst": SERVICE, "dst_port": 53}
    rig.put([balancer(["10.0.0.3"])], "udp", dns | {"protocol": "udp"})
    rig.put([balancer(["10.0.0.4"])], "tcp", dns | {"protocol": "tcp"})
    with pytest.raises(InputError, match="in chains udp and third, whose matches overlap"):
        rig.put([balancer(["10.0.0.4"])], "third", {"dst": SERVICE, "protocol": "udp"})

    def exchange(client, backend, kind):
        with lab.open_socket(backend, kind) as server, lab.open_socket(client, kind) as caller:
            server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            server.bind((lab.ip(backend), 53))
            for each in (server, caller):
                each.settimeout(10)
            if kind == socket.SOCK_STREAM:
                server.listen()
            caller.connect((SERVICE, 53))
            caller.send(b"query")
            if kind == socket.SOCK_STREAM:
                with server.accept()[0] as link:
                    link.send(link.recv(100).upper())
            else:
                query, sender = server.recvfrom(100)
                server.sendto(query.upper(), sender)
            return caller.recv(100)

    assert exchange("h1", "h3", socket.SOCK_DGRAM) == b"QUERY"
    assert exchange("h1", "h4", socket.SOCK_STREAM) == b"QUERY"
    rig.controller.api.request("DELETE", "/chains/udp")
    assert exchange("h2", "h4", socket.SOCK_STREAM) == b"QUERY"  # h2 has yet to ask by ARP
