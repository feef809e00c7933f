"""The places that a chain's packets are sent to, in order. Each has a VLAN tag."""

from collections.abc import Set
from typing import NamedTuple

from ppdc_controller.model.chain import Chain
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.steering.rules import digest


class Stop(NamedTuple):
    name: str
    switch: int
    ports: tuple[int, int] | None  # in and out; None where packets only touch the switch
    closed: bool
    tap: tuple[int, int] | None = None  # a sensor's ports; the first gets a copy of each packet
    answers: bool = False  # a router's errors leave by its first port, even in a one-way chain


def stop_lists(deployment: Deployment, dead: Set[str]) -> dict[tuple[str, int, bool], list[Stop]]:
    """By chain, replica and whether the packets are replies."""
    return {
        (chain.name, replica, reply): _stops(chain, replica, reply, deployment, dead)
        for chain in deployment.chains
        for replica in deployment.serving(chain)
        for reply in chain.directions
    }


def _stops(
    chain: Chain, replica: int, reply: bool, deployment: Deployment, dead: Set[str]
) -> list[Stop]:
    # Instances of a chain's old and new definition must not mix, so they get different tags.
    prefix = f"{chain.name}/{digest(chain.shape, 32):x}/{replica}/{'<' if reply else '>'}"
    stops = []
    for slot, vnf in zip(chain.slots(replica), chain.vnfs, strict=True):
        switch, process, ports = deployment.instances[slot]
        name = f"{prefix}/{slot.vnf}/{switch:x}/{process}"
        if vnf.is_tap:
            stops.append(Stop(name, switch, None, False, None if process in dead else ports))
            continue
        if ports:
            ports = None if process in dead else (ports[1], ports[0]) if reply else ports
        closed = bool(process) and ports is None and vnf.drops_when_down
        answers = not chain.symmetric and vnf.stateful and vnf.behaviour.attachment() == "router"
        stops.append(Stop(name, switch, ports, closed, answers=answers))
        for old, _ in deployment.finishing.get(slot, ()):
            if old.ports and old.id not in dead:
                name = f"{prefix}/{slot.vnf}/{old.switch:x}/{old.id}"
                ends = (old.ports[1], old.ports[0]) if reply else old.ports
                stops.append(Stop(name, old.switch, ends, False))
    return stops[::-1] if reply else stops
