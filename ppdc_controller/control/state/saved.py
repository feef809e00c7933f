"""What a controller hands to the next one. Each field is a section of the state file."""

import re
from collections.abc import Callable
from ipaddress import ip_address
from itertools import filterfalse
from typing import Annotated, Any

from pydantic import Field, model_validator

from ppdc_controller.control.fabric.maintenance import MaintainedSwitch
from ppdc_controller.control.state.running_config import Amendment
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.placement import Slot
from ppdc_controller.model.schema import Strict
from ppdc_controller.steering.deployment import Deployment, Finishing, Instance
from ppdc_controller.steering.rules import is_mac
from ppdc_controller.steering.tags import TAG_COUNT
from ppdc_controller.steering.wiring import Host, Interface, Link, Port, Wiring

# Several times faster than `ip_address`, which matters while a standby takes over.
_IPV4 = re.compile(r"\.".join(["(25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])"] * 4))


class SavedWiring(Strict):
    switches: tuple[int, ...] = ()
    links: tuple[Link, ...] = ()

    @classmethod
    def of(cls, wiring: Wiring) -> "SavedWiring":
        return cls.model_construct(switches=wiring.switches, links=wiring.links)

    @model_validator(mode="after")
    def _closed(self) -> "SavedWiring":
        if not {port.switch for link in self.links for port in link[:2]} <= set(self.switches):
            raise ValueError("a link ends at an unknown switch")
        return self


class SavedDeployment(Strict):
    """The reconciler's part."""

    chains: tuple[Chain, ...] = ()
    instances: tuple[tuple[Slot, Instance], ...] = ()
    deployed_on: SavedWiring = SavedWiring()
    assigned: tuple[tuple[tuple[str, int, int], int], ...] = ()
    finishing: tuple[tuple[Slot, tuple[Finishing, ...]], ...] = ()
    anchors: tuple[tuple[Slot, int], ...] = ()
    tags: dict[str, Annotated[int, Field(ge=1, le=TAG_COUNT)]] = Field(default_factory=dict)

    @classmethod
    def of(cls, deployment: Deployment, tags: dict[str, int]) -> "SavedDeployment":
        return cls.model_construct(
            chains=deployment.chains,
            instances=tuple(deployment.instances.items()),
            deployed_on=SavedWiring.of(deployment.wiring),
            assigned=tuple(deployment.assigned.items()),
            finishing=tuple(deployment.finishing.items()),
            anchors=tuple(deployment.anchors.items()),
            tags=tags,
        )

    def deployment(self) -> Deployment:
        wiring = Wiring(self.deployed_on.switches, self.deployed_on.links)
        parts = dict(self.instances), wiring, dict(self.assigned), dict(self.finishing)
        return Deployment(self.chains, *parts, anchors=dict(self.anchors))


class SavedIntent(Strict):
    """The placer's part: what users have asked for, and what was decided, newest first."""

    pins: tuple[str, ...] = ()
    maintenance: tuple[MaintainedSwitch, ...] = ()
    file_chains: tuple[Chain, ...] = ()
    amendments: tuple[Amendment, ...] = ()
    order: tuple[str, ...] = ()
    decisions: tuple[dict[str, Any], ...] = ()


class SavedHosts(Strict):
    """The fields are those of Endpoints and Gateways."""

    hosts: tuple[Host, ...] = ()
    former_hosts: tuple[Host, ...] = ()
    gateways: tuple[Interface, ...] = ()
    relays: tuple[Host, ...] = ()
    next_hops: tuple[tuple[str, Interface], ...] = ()
    leads: tuple[tuple[Interface, Interface], ...] = ()

    def __add__(self, other: "SavedHosts") -> "SavedHosts":
        both = {
            name: getattr(self, name) + getattr(other, name) for name in SavedHosts.model_fields
        }
        return SavedHosts.model_construct(**both)

    def split(self, chosen: Callable[[int], bool]) -> tuple["SavedHosts", "SavedHosts"]:
        """What depends on a switch whose dpid is chosen, and the rest."""
        addresses = {host.ip for host in self.hosts if chosen(host.port.switch)}

        def depends(item: Any) -> bool:
            if isinstance(item, str):
                return item in addresses
            if isinstance(item, Port):
                return chosen(item.switch)
            return any(map(depends, item))

        # Hosts take a short cut, as this runs for every switch that comes or goes.
        halves: tuple[dict[str, Any], ...] = (
            {"hosts": tuple([host for host in self.hosts if host.ip in addresses])},
            {"hosts": tuple([host for host in self.hosts if host.ip not in addresses])},
        )
        for name in SavedHosts.model_fields.keys() - {"hosts"}:
            halves[0][name] = tuple(filter(depends, getattr(self, name)))
            halves[1][name] = tuple(filterfalse(depends, getattr(self, name)))
        return SavedHosts.model_construct(**halves[0]), SavedHosts.model_construct(**halves[1])


class SavedNetwork(SavedHosts):
    fabric: SavedWiring = SavedWiring()
    # A port's own MAC address tells it from one with the same number in another network.
    ports: tuple[tuple[Port, str], ...] = ()


class Saved(SavedDeployment, SavedIntent, SavedNetwork):
    @model_validator(mode="after")
    def _consistent(self) -> "Saved":
        vnfs = {(chain.name, vnf.name) for chain in self.chains for vnf in chain.vnfs}
        if any((slot.chain, slot.vnf) not in vnfs for slot, _ in self.instances):
            raise ValueError("an instance belongs to no chain")
        hosts = *self.hosts, *self.relays, *self.former_hosts
        senders = [sender for sender, _ in self.next_hops]
        for ip in (*(host.ip for host in hosts), *(s for s in senders if not is_mac(s))):
            if not _IPV4.fullmatch(ip) and (str(ip_address(ip)) != ip or "%" in ip):
                raise ValueError(f"{ip!r} is not an address in its usual form")
        interfaces = [host.interface for host in hosts]
        interfaces += *self.gateways, *(hop for _, hop in self.next_hops)
        for mac in (*(each.mac for each in interfaces), *filter(is_mac, senders)):
            if not re.fullmatch(r"[0-9a-f]{2}(:[0-9a-f]{2}){5}", mac):
                raise ValueError(f"{mac!r} is not a MAC address")
        if len(set(self.tags.values())) < len(self.tags):
            raise ValueError("two stops have one tag")
        named = {each.name for each in self.file_chains}
        for amendment in self.amendments:
            (named.add if amendment.chain else named.discard)(amendment.name)
        if self.order and named - set(self.order):
            raise ValueError("a chain has no place in the order")
        return self
