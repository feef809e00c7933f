"""Where packets of a former deployment may still be queued."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence, Set
from itertools import zip_longest
from typing import NamedTuple

from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.steering.stops import Stop, stop_lists
from ppdc_controller.steering.wiring import Port, Wiring


class Queue(NamedTuple):
    """One direction of a link or of a VNF instance, by the switch ports at its two ends."""

    entry: Port
    exit: Port

    @property
    def is_link(self) -> bool:
        return self.entry.switch != self.exit.switch


def queues_to_flush(
    wiring: Wiring,
    edges: Collection[int],
    former: Iterable[Deployment],
    current: Deployment,
    dead: Set[str],
) -> list[set[Queue]]:
    """Sets of queues. Once each set has been emptied in turn, no packet needs a former stop."""
    kept = {stop.name for stops in stop_lists(current, dead).values() for stop in stops}
    shared = {slot.chain for slot in current.instances if slot.replica}
    shared |= {slot.chain for slot in current.finishing}  # a stop was added, and none has gone
    paths = []
    for deployment in former:
        # A pair can change replica although every stop stays.
        shifting = shared | {slot.chain for slot in deployment.instances if slot.replica}
        for (chain, _, _), stops in stop_lists(deployment, dead).items():
            gone = [i for i, stop in enumerate(stops) if chain in shifting or stop.name not in kept]
            if gone:  # the path on from the last of them goes too
                sources = [stops[gone[0] - 1].switch] if gone[0] else edges
                paths.append(_along(wiring, sources, stops[gone[0] : gone[-1] + 2]))
    return _side_by_side(paths)


def queues_toward(wiring: Wiring, sources: Set[int], targets: Iterable[int]) -> list[set[Queue]]:
    """For edge switches that have given up a tag."""
    return _side_by_side(_leg(wiring, sources, target) for target in targets)


def queues_through(wiring: Wiring, switches: Set[int]) -> list[set[Queue]]:
    """The links into these switches, then those out of them, once for each that a path may pass."""
    links = [Queue(port, peer) for port, peer in wiring.peers.items()]
    entering = {link for link in links if link.exit.switch in switches}
    return [entering] + [{link for link in links if link.entry.switch in switches}] * len(switches)


def queues_into(wiring: Wiring, switches: Set[int], hops: int) -> list[set[Queue]]:
    """For switches that paths of at most `hops` links no longer pass."""
    ports = (Port(switch, number) for switch in switches for number in wiring.ports[switch])
    return [{Queue(wiring.peers[port], port) for port in ports}] * min(hops, len(switches))


def longest_path(wiring: Wiring, targets: Iterable[int]) -> int:
    return max((int(wiring.tree(target).depth.max(initial=0)) for target in targets), default=0)


def all_links(wiring: Wiring, edges: Collection[int], stops: int) -> list[set[Queue]]:
    """For paths that are not known: every link, once for each hop to any `stops` switches."""
    links = {Queue(port, peer) for port, peer in wiring.peers.items()}
    return [links] * (longest_path(wiring, edges) * stops)


def _side_by_side(paths: Iterable[Iterator[set[Queue]]]) -> list[set[Queue]]:
    return [set().union(*sets) for sets in zip_longest(*paths, fillvalue=set())]


def _along(wiring: Wiring, sources: Iterable[int], stops: Sequence[Stop]) -> Iterator[set[Queue]]:
    for stop in stops:
        yield from _leg(wiring, sources, stop.switch)
        if stop.ports:
            yield {Queue(*(Port(stop.switch, number) for number in stop.ports))}
        sources = [stop.switch]


def _leg(wiring: Wiring, sources: Iterable[int], target: int) -> Iterator[set[Queue]]:
    """The links of every shortest path, farthest from the target first."""
    hops = wiring.toward(target)
    reached: dict[int, set[int]] = defaultdict(set)
    for source in hops.keys() & set(sources):
        reached[hops[source].depth].add(source)
    for depth in range(max(reached, default=0), 0, -1):
        ports = (Port(switch, number) for switch in reached[depth] for number in hops[switch].ports)
        queues = {Queue(port, wiring.peers[port]) for port in ports}
        for switch in hops.keys() & {queue.exit.switch for queue in queues}:
            reached[hops[switch].depth].add(switch)
        yield queues
