"""One network for the whole catalogue.

    s5 -- s13 ------- s17 -- s9          VNFs run on s5 and s9, which no traffic needs to pass
           |           |
    client, neighbour  server, twin, triplet, appliance, printer
    newcomer, router -- far (a server), remote (a client, over an MTU of 1,300)

The names of the switches and the addresses are those that the manual's examples use.
"""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import networkx as nx
import yaml

from ppdc_controller.agent.system import batch
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from tests.catalogue import servers, traffic, web  # noqa: F401 (these two fill CASES)
from tests.catalogue.case import CASES, attempt
from tests.support.network import MANUAL, Controller, ofctl, wipe
from tests.support.site import Machine

PLACES = "s5", "s9"
BACKENDS = "server", "twin", "triplet"
ADDRESSES = {
    "client": "10.0.0.1",
    "neighbour": "10.0.0.2",
    "router": "10.0.0.254",
    "server": "10.0.0.9",
    "twin": "10.0.0.16",
    "triplet": "10.0.0.17",
    "appliance": "10.0.0.10",
    "printer": "10.0.0.11",
    "far": "198.51.100.7",
    "remote": "192.0.2.2",
    "newcomer": None,
}
IPV6 = {"client6": "fd00::1", "server6": "fd00::9"}
_SWITCHES = dict.fromkeys(("client", "neighbour", "router", "newcomer"), "s13")
_SWITCHES |= dict.fromkeys((*BACKENDS, "appliance", "printer"), "s17")
_SETTINGS = (
    "ipv4.icmp_ratelimit=0",
    "ipv4.tcp_ecn=1",
    "ipv4.tcp_ecn_fallback=0",
    "ipv4.tcp_fastopen=1543",  # on every socket, without cookies
)
_BRIDGE = """ip link add wire type bridge mcast_snooping 0
for port in $PPDC_INGRESS $PPDC_EGRESS; do
    ip link set $port master wire; ip link set $port type bridge_slave learning off
done
ip link set wire arp off up; exec sleep infinity"""
_ROUTER = Path(__file__).parents[2] / "examples/router-agent.yaml"
# A busy machine must not make a difference, and a known difference must not cost much time.
# On a busy machine curl 7.88 may pause for a second before each file of a passive FTP session.
_PATIENT, _BRIEF = 30, 1
_AT_ONCE = 8
_numbers = itertools.count()


class Testbed(ExitStack):
    """Starts as plain learning switches, until `use_controller`."""

    __test__ = False

    def __init__(self, folder):
        super().__init__()
        self.folder, self.mtu = folder, 1500
        self.ipv6 = self.controller = None

    def build(self):
        programs = {"programs": {"bridge": {"run": ["sh", "-ec", _BRIDGE]}}}
        programs["programs"]["sensor"] = {"run": ["tcpdump", "-i", "ingress", "-w", "/dev/null"]}
        programs["programs"] |= yaml.safe_load(_ROUTER.read_text())["programs"]
        (self.folder / "agent.yaml").write_text(json.dumps(programs))
        agent = AgentProcess(self.folder / "agent.sock", self.folder / "agent.yaml")
        self.lab = self.enter_context(
            EmulatedNetwork(nx.path_graph(["s5", "s13", "s17", "s9"]), agent=agent)
        )
        self.machines = {name: Machine(self.lab, self) for name in ADDRESSES}
        self._wire()
        servers.prepare(self.folder)
        for name in (*BACKENDS, "far"):
            servers.start_server(self, self.machines[name], self.folder)
        servers.start_appliance(self, self.machines["appliance"], self.folder)
        for switch in self.lab.switches:
            ofctl("add-flow", switch, "actions=normal")

    def _wire(self):
        machines, router = self.machines, self.machines["router"]
        for name, switch in _SWITCHES.items():
            machines[name].plug(switch, ADDRESSES[name] and f"{ADDRESSES[name]}/24")
            if name not in ("router", "newcomer"):
                machines[name].route(ADDRESSES["router"])
        for name, gateway in ("far", "198.51.100.1"), ("remote", "192.0.2.1"):
            router.cable(f"{gateway}/24", machines[name], f"{ADDRESSES[name]}/24")
            machines[name].route(gateway)
        for name, address in IPV6.items():
            machines[name[:-1]].set("ipv6.conf.all.disable_ipv6=0")
            machines[name[:-1]].sh(f"ip address add {address}/64 dev eth0 nodad")
        router.set("ipv4.ip_forward=1")
        router.sh("ip route replace 192.0.2.0/24 dev eth2 mtu 1300")
        for machine in machines.values():
            machine.set(*_SETTINGS)
            machine.sh("ip link set lo up")
        machines["server"].nft(
            "output", f"tcp sport {traffic.SIMULTANEOUS_PORT} tcp flags rst drop"
        )

    def use_controller(self, ipv6):
        """Starts one with this `fabric.ipv6`, unless it is running."""
        if ipv6 == self.ipv6:
            return
        if self.controller:
            self.controller.stop()
        self.ipv6, folder = ipv6, self.folder / f"controller-{next(_numbers)}"
        folder.mkdir()
        wipe(self.lab)
        config = {
            **MANUAL,
            "agent": str(self.lab.agent.socket),
            "chains": [],
            "switches": {"capacity": 16, "exclude": sorted(set(_SWITCHES.values()))},
            "fabric": {"dhcp_servers": [ADDRESSES["appliance"]], "ipv6": self.ipv6},
        }
        self.controller = self.enter_context(Controller(folder, config))
        wait_ready(self.controller.api, **self.lab.size)
        for name in _SWITCHES.keys() - {"newcomer"}:
            self.machines[name].sh("ip neigh flush all")
        for name in (*BACKENDS, "appliance", "printer", "neighbour", "far"):
            self.machines["client"].sh(f"ping -nq -c1 -w{_PATIENT} {ADDRESSES[name]}")

    def set_mtu(self, mtu):
        """Of every link that ends at a switch."""
        self.mtu = mtu
        batch("ip", [f"link set {name} mtu {mtu}" for name, _, _ in self.lab.ports()])
        for name in _SWITCHES:
            self.machines[name].sh(f"ip link set eth0 mtu {mtu}")

    def address(self, name):
        return (ADDRESSES | IPV6).get(name, name)

    def hops(self, address):
        """From the client."""
        return [ADDRESSES["router"]] * (address == ADDRESSES["far"]) + [address]

    def bytes_into(self, switches):
        ports = (name for name, near, _ in self.lab.ports() if near in switches)
        return sum(int(Path(f"/sys/class/net/{p}/statistics/rx_bytes").read_text()) for p in ports)

    def differences(self, address_of, expected=()):
        """Sends all the traffic, and gives what went wrong by the name of its case."""

        def send(case):
            seconds = _BRIEF if case.name in expected else _PATIENT
            return case.name, attempt(self, case, address_of(case), seconds)

        for name in BACKENDS:
            self.machines[name].sh("ip route flush cache")  # so that they learn the path's MTU anew
        # Those that will wait in vain go first, so that the others can run meanwhile.
        cases = sorted(CASES.values(), key=lambda case: case.name not in expected)
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            return {name: fault for name, fault in pool.map(send, cases) if fault}
