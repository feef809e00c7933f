"""Traffic over time. The synthetic workloads follow Section VI of the paper and are seeded."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from ppdc_controller.formats.names import some
from ppdc_controller.formats.traffic.flows import require_size
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.errors import InputError, warn
from ppdc_controller.model.fabric import Fabric, Floats, Indices, is_host

RACK_LOCAL = 0.8
HOT_SHARE = 0.8
DAY, ZONE_GAP, TAU_MIN = 12, 3, 0.2


@dataclass(frozen=True, eq=False)
class Workload:
    """`src` and `dst` index `fabric.endpoints`, and `rates` is steps x flows.

    `chain` and `reply` have an entry for each flow, where a file gives them.
    """

    fabric: Fabric
    src: Indices
    dst: Indices
    rates: Floats
    chain: tuple[str, ...] | None = None
    reply: np.ndarray | None = None
    unit: float = 1.0  # bytes a second in a rate of 1

    def demand(self, step: int) -> Demand:
        return Demand(self.fabric, self.src, self.dst, self.rates[step])

    def first_traffic(self) -> Demand:
        return self.demand(int(self.rates.any(axis=1).argmax()))


def connected_part(graph: nx.Graph) -> nx.Graph:
    """The component with the most senders, if some are outside it: one chain must serve all."""
    hosts = {node for node, data in graph.nodes(data=True) if is_host(data)}
    switches = graph.copy()
    switches.remove_nodes_from(hosts)  # they carry no transit
    parts = [
        part | (nx.node_boundary(graph, part) & hosts) for part in nx.connected_components(switches)
    ]
    senders = hosts or set(graph)
    largest = max(parts, key=lambda part: (len(part & senders), len(part)), default=senders)
    if senders <= largest:
        return graph
    outside = [node for node in graph if node not in largest]
    warn(
        f"the topology is not connected, so the workload runs on its largest component, "
        f"{len(largest):,} of {len(graph):,} nodes, without {some(outside)}"
    )
    kept = graph.copy()
    kept.remove_nodes_from(outside)
    return kept


def with_delays(graph: nx.Graph, rng: np.random.Generator) -> nx.Graph:
    """A copy whose links weigh from 1 to 2, uniformly: the delays of Fig. 10."""
    delayed = graph.copy()
    for *_, link in delayed.edges(data=True):
        link["weight"] = rng.uniform(1, 2)
    return delayed


def hosts_of(fabric: Fabric) -> Indices:
    """The endpoints that send: the hosts, or the switches of a topology that has none."""
    return np.arange(len(fabric.switches) if fabric.hosts else 0, len(fabric.endpoints))


def racks_of(fabric: Fabric) -> list[Indices]:
    """Hosts that share their switches, whatever their own links weigh."""
    racks: dict[tuple[int, ...], list[int]] = {}
    for host in hosts_of(fabric).tolist():
        racks.setdefault(tuple(s for s, _ in fabric.uplinks[fabric.group[host]]), []).append(host)
    return [np.array(rack) for rack in racks.values()]


def pods_of(graph: nx.Graph, fabric: Fabric) -> list[Indices]:
    """Hosts by their attribute `pod`. Unless all have one, each rack is a pod."""
    pods: dict[str, list[int]] = {}
    for host in hosts_of(fabric).tolist():
        pod = graph.nodes[fabric.endpoints[host]].get("pod")
        if pod is None:
            return racks_of(fabric)
        pods.setdefault(str(pod), []).append(host)
    return [np.array(pod) for pod in pods.values()]


def draw_flows(
    fabric: Fabric,
    count: int,
    rng: np.random.Generator,
    hot: Indices | None = None,
    among: Indices | None = None,
) -> Demand:
    """The paper's flows: 80% within a rack; 25% light, 70% medium and 5% heavy.

    The others go to any host, of those `among` if given. With `hot`, 80% start at those hosts.
    """
    hosts = hosts_of(fabric) if among is None else among
    if not len(hosts):
        raise InputError("the topology is empty")
    drawn = rng.integers(len(hosts), size=count)
    src = hosts[drawn]
    if hot is not None:
        src = np.where(rng.random(count) < HOT_SHARE, hot[drawn % len(hot)], src)
    racks = racks_of(fabric)
    members, sizes = np.concatenate(racks), np.array([len(rack) for rack in racks])
    rack = np.zeros(len(fabric.endpoints), np.intp)
    rack[members] = np.repeat(np.arange(len(racks)), sizes)
    local = members[(sizes.cumsum() - sizes)[rack[src]] + rng.integers(sizes[rack[src]])]
    stays = rng.random(count) < RACK_LOCAL
    dst = np.where(stays, local, hosts[rng.integers(len(hosts), size=count)])
    kind = rng.choice(3, size=count, p=[0.25, 0.7, 0.05])
    limits = np.array([0, 3000, 7000, 10000])
    return Demand(fabric, src, dst, rng.uniform(limits[kind], limits[kind + 1]))


def tau(hour: ArrayLike, floor: bool = False) -> Floats:
    """Eq. 9: as printed, from 0 to 0.8 and back; with `floor`, from τ_min to 1 and back."""
    height = np.maximum(0.0, 1 - np.abs(2 * np.asarray(hour, dtype=float) / DAY - 1))
    scale: Floats = height * (1 - TAU_MIN) + floor * TAU_MIN
    return scale


def paper(
    graph: nx.Graph, rng: np.random.Generator, flows: int = 1000, floor: bool = False
) -> Workload:
    """Hours 0 to 15: half of the flows, wherever they are, start their day three hours later."""
    require_size(DAY + ZONE_GAP + 1, flows)
    return _day([draw_flows(Fabric(graph), flows, rng)], floor)


def zones(
    graph: nx.Graph, rng: np.random.Generator, flows: int = 1000, floor: bool = False
) -> Workload:
    """As `paper`, but each time zone has half of the pods to itself."""
    require_size(DAY + ZONE_GAP + 1, flows)
    fabric = Fabric(graph)
    pods = pods_of(graph, fabric)
    if len(pods) < 2:
        raise InputError("two time zones need at least two pods or racks")
    east, west = np.concatenate(pods[: len(pods) // 2]), np.concatenate(pods[len(pods) // 2 :])
    halves = ((flows // 2, east), (flows - flows // 2, west))
    return _day([draw_flows(fabric, count, rng, among=zone) for count, zone in halves], floor)


def hot_pod(
    graph: nx.Graph, rng: np.random.Generator, flows: int = 1000, floor: bool = False
) -> Workload:
    """As `paper`, but 80% of the flows start in the first pod."""
    require_size(DAY + ZONE_GAP + 1, flows)
    fabric = Fabric(graph)
    return _day([draw_flows(fabric, flows, rng, next(iter(pods_of(graph, fabric)), None))], floor)


def hot_spot(
    graph: nx.Graph, rng: np.random.Generator, flows: int = 1000, steps: int = 24, dwell: int = 6
) -> Workload:
    """A steady total, 80% of it from one pod. Every `dwell` steps another pod takes over."""
    require_size(steps, flows)
    if dwell < 1:
        raise InputError(f"dwell must be at least 1, not {dwell}")
    fabric = Fabric(graph)
    base = draw_flows(fabric, flows, rng)
    pods = [pod for pod in pods_of(graph, fabric) if np.isin(pod, base.src).any()]
    if len(pods) < 2:
        raise InputError("a moving hot spot needs flows from at least two pods or racks")
    order, rates = rng.permutation(len(pods)), np.empty((steps, flows))
    for step in range(steps):
        hot = np.isin(base.src, pods[order[step // dwell % len(pods)]])
        share = base.rate[hot].sum() / base.rate.sum()
        rates[step] = base.rate * np.where(hot, HOT_SHARE / share, (1 - HOT_SHARE) / (1 - share))
    return Workload(fabric, base.src, base.dst, rates)


def _day(parts: list[Demand], floor: bool) -> Workload:
    """The first half of the flows is the earlier zone."""
    src, dst = np.concatenate([p.src for p in parts]), np.concatenate([p.dst for p in parts])
    rate = np.concatenate([part.rate for part in parts])
    late = np.arange(len(rate)) >= len(rate) // 2
    hours = np.arange(DAY + ZONE_GAP + 1)[:, None] - ZONE_GAP * late
    return Workload(parts[0].fabric, src, dst, rate * tau(hours, floor))
