"""Random networks, chains and changes to them."""

import itertools

import networkx as nx

from ppdc_controller.model.chain import Chain, Vnf
from ppdc_controller.model.match import Match
from ppdc_controller.steering.compile import compile_tables
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.steering.endpoints import Endpoints
from ppdc_controller.steering.tags import Tags
from ppdc_controller.steering.wiring import Host, Interface, Link, Port, Wiring
from tests.support.switch import Network, Packet

PREFIXES = [None] * 5 + ["10.0.0.0/30", "10.0.0.2/31", "10.0.0.4/30", "10.0.0.1"]
PREFIXES_6 = [None] * 3 + ["fd00::/126", "fd00::2/127", "fd00::1", "2001:db8::/32"]
OUTSIDE = {4: "198.51.100.7", 6: "2001:db8::7"}
RANGES = [None, None, 80, "79-82", "0-80", "81-65535"]
PORTS = [78, 79, 80, 80, 81, 82, 83, 65535]
TAP = {"type": "command", "attach": "tap"}
EDITS = ("move", "replicas", "add", "delete", "reorder", "match", "vnfs", "both", "kill")


class Site:
    """A connected network, from a tree to a mesh with parallel links, and what runs on it."""

    def __init__(self, rng, graph=None):
        """With a `graph` of switches, it has that shape and more hosts."""
        self.rng, self.tags, self.dead = rng, Tags(), frozenset()
        self._tables = {}
        self._serial = itertools.count(100, 2)
        self.dpids = rng.sample(range(1, 2**48), len(graph) if graph else rng.randint(1, 7))
        self._free = {dpid: rng.sample(range(1, 60), 59) for dpid in self.dpids}
        pairs = [(dpid, rng.choice(self.dpids[:i])) for i, dpid in enumerate(self.dpids) if i]
        pairs += [rng.choices(self.dpids, k=2) for _ in range(rng.choice([0, 3, 8]))]
        weights = rng.choice([[1], [1], [1, 2, 2.5]])
        places = self.dpids
        if graph:
            dpid = dict(zip(graph, self.dpids, strict=True))
            pairs, weights = [(dpid[a], dpid[b]) for a, b in graph.edges], [1]
            fewest = min(degree for _, degree in graph.degree)
            places = [dpid[node] for node, degree in graph.degree if degree == fewest]
        self.links = [self._link(a, b, rng.choice(weights)) for a, b in pairs if a != b]
        self.ipv6 = rng.random() < 0.4
        self.hosts = {
            f"10.0.0.{i}": Host(f"10.0.0.{i}", f"02:00:00:00:00:0{i}", self._port(dpid))
            for count in [rng.randint(5, 9) if graph else rng.randint(2, 4)]
            for i, dpid in enumerate(rng.choices(places, k=count), start=1)
        }
        if self.ipv6:
            for ip, host in list(self.hosts.items()):
                self.hosts[f"fd00::{ip[-1]}"] = host._replace(ip=f"fd00::{ip[-1]}")
        self.ports = {host.mac: host.port for host in self.hosts.values()}
        self.gateways, self.relays, self.next_hops = set(), set(), set()
        pairs = [
            (a, b)
            for a, b in itertools.permutations(self.hosts.values(), 2)
            if a.mac != b.mac and (":" in a.ip) == (":" in b.ip)
        ]
        ends = [(a.mac, b.mac, a.ip, b.ip) for a, b in pairs for _ in range(2 - self.ipv6)]
        ends = rng.sample(ends, 12) if graph else ends
        if rng.random() < 0.5:
            ends += self._add_router(rng.sample(pairs, 2))
        self.packets = [
            Packet(*each)._replace(
                ip_proto=rng.choice([6, 6, 6, 17, 1]),
                ports=tuple(rng.choices(PORTS, k=2)),
                fragment=rng.random() < 0.25,
                later=rng.random() < 0.5,
            )
            for each in ends
        ]
        self.plugs = {}  # a running VNF's port -> its other port and its id
        self.taps = {}  # a sensor's port -> its id
        self.deployment = Deployment(())
        self.deploy([self._chain() for _ in range(rng.randint(1, 3))])

    def _add_router(self, pairs):
        """It has two legs and the outside behind it. Gives the ends of packets that pass it."""
        near, far = (
            Interface(f"02:00:00:00:01:0{i}", self._port(self.rng.choice(self.dpids))) for i in "12"
        )
        self.ports |= dict([near, far])
        self.gateways.add(near)
        ends = []
        for a, b in pairs:
            outside = OUTSIDE[6 if ":" in a.ip else 4]
            self.next_hops.add((a.ip, near))
            self.relays.add(Host(a.ip, *far))
            ends += (a.mac, near.mac, a.ip, outside), (near.mac, a.mac, outside, a.ip)
            ends += (a.mac, near.mac, a.ip, b.ip), (far.mac, b.mac, a.ip, b.ip)
        return ends

    def macs(self, packet):
        """Of the hosts that have a packet's addresses."""
        return tuple(ip in self.hosts and self.hosts[ip].mac for ip in (packet.src, packet.dst))

    def endpoints(self):
        return Endpoints(self.hosts, self.gateways, self.relays, self.next_hops, ipv6=self.ipv6)

    def graph(self):
        graph = nx.MultiGraph()
        graph.add_nodes_from(self.ports, kind="host")
        graph.add_nodes_from(map(str, self.dpids))
        graph.add_edges_from((mac, str(port.switch)) for mac, port in self.ports.items())
        graph.add_weighted_edges_from((str(a.switch), str(b.switch), w) for a, b, w in self.links)
        return graph

    def compile(self, installed=None):
        parts = Wiring(self.dpids, self.links), self.endpoints(), self.deployment
        self._tables = compile_tables(
            *parts, self.tags, self.dead, installed=installed, previous=self._tables
        )
        return self._tables

    def network(self, tables):
        """Fresh switches loaded with `tables`, without the help of the update under test."""
        network = Network(self.dpids, self.links)
        for dpid, wanted in tables.items():
            for item in (*wanted.groups, *wanted.rules.values()):
                network.switches[dpid].apply(item)
        return network

    def rewire(self):
        """Adds a link, or gives one another weight."""
        rng, weight = self.rng, self.rng.choice([0.5, 1, 4, 20])
        if self.links and rng.random() < 0.6:
            self.links.append(
                self.links.pop(rng.randrange(len(self.links)))._replace(weight=weight)
            )
        elif self.links:
            self.links.append(self._link(*rng.sample(self.dpids, 2), weight))

    def edit(self, kind):
        rng, chains = self.rng, list(self.deployment.chains)
        if kind == "kill":
            running = [each.id for each in self.deployment.instances.values() if each.ports]
            self.dead |= set(rng.sample(running, min(2, len(running))))
            return
        at = rng.randrange(len(chains) or 1)
        if kind == "add" or not chains:
            chains.insert(rng.randint(0, len(chains)), self._chain())
        elif kind == "delete":
            del chains[at]
        elif kind == "reorder":
            rng.shuffle(chains)
        elif kind in ("match", "vnfs", "both"):
            other = self._chain()
            keys = {"match": ["match", "symmetric"], "vnfs": ["vnfs"], "both": ["match", "vnfs"]}
            chains[at] = chains[at].model_copy(update={k: getattr(other, k) for k in keys[kind]})
        self.deploy(chains, moving=0.5 * (kind == "move"), recount=kind == "replicas")

    def deploy(self, chains, moving=0, recount=False):
        rng, old, instances = self.rng, self.deployment, {}
        shapes = {chain.name: chain.shape for chain in old.chains}
        for chain in chains:
            numbers = [] if recount else sorted({n for c, n, _ in old.instances if c == chain.name})
            for number in numbers or rng.sample(range(3), rng.randint(1, 3)):
                switch = rng.choice(self.dpids)
                for slot, vnf in zip(chain.slots(number), chain.vnfs, strict=True):
                    stays = shapes.get(chain.name) == chain.shape and rng.random() >= moving
                    switch = switch if rng.random() < 0.3 else rng.choice(self.dpids)
                    kept = stays and old.instances.get(slot)
                    instances[slot] = kept or self._start(vnf, switch)
        assigned = dict(old.assigned)
        for chain in chains if moving or recount else ():
            for _ in range(rng.randrange(6)):  # some name a replica that does not exist
                a, b, number = rng.choice(self.dpids), rng.choice(self.dpids), rng.randrange(3)
                assigned |= {(chain.name, a, b): number, (chain.name, b, a): number}
        wiring = Wiring(self.dpids, self.links)
        self.deployment = Deployment(tuple(chains), instances, wiring, assigned)

    def _start(self, vnf, switch):
        if vnf.type == "waypoint":
            return Instance(switch)
        number = next(self._serial)
        name, ports = f"i{number}", (number, number + 1)
        if self.rng.random() < 0.04:
            return Instance(switch, name)  # it failed to start
        if vnf.attach == "tap":
            self.taps[switch, number] = name
            return Instance(switch, name, ports)
        self.plugs[switch, number] = Port(switch, number + 1), f"{name}>"
        self.plugs[switch, number + 1] = Port(switch, number), f"{name}<"
        return Instance(switch, name, ports)

    def _chain(self):
        rng = self.rng
        prefixes = PREFIXES_6 if self.ipv6 and rng.random() < 0.4 else PREFIXES
        fields = {key: rng.choice(prefixes) for key in ("src", "dst")}
        fields["protocol"] = rng.choice([None, None, "tcp", "tcp", "tcp", "udp", "icmp"])
        if fields["protocol"] in ("tcp", "udp"):
            fields |= {"src_port": rng.choice(RANGES[:4]), "dst_port": rng.choice(RANGES)}
        waypoint, monitor = {}, {"type": "monitor"}
        types = rng.choice([[waypoint], [waypoint, monitor, TAP], [monitor], [monitor, TAP]])
        vnfs = [
            Vnf(
                name=name,
                on_failure=rng.choice(["drop", "bypass"]),
                traffic_ratio=1 if keys is TAP else rng.choice([1, 1, 0.25, 2]),
                **keys,
            )
            for name in rng.sample("abcd", rng.randint(1, 3))
            for keys in [rng.choice(types)]
        ]
        name, symmetric = f"c{next(self._serial)}", rng.random() < 0.5
        return Chain(name=name, match=Match(**fields), vnfs=vnfs, symmetric=symmetric, replicas=3)

    def _port(self, dpid):
        return Port(dpid, self._free[dpid].pop())

    def _link(self, a, b, weight):
        return Link(self._port(a), self._port(b), weight)
