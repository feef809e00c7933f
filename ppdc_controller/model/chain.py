"""Service chains: the VNFs that traffic must pass, in order."""

import operator
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import accumulate, combinations
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, TypeVar

from pydantic import BeforeValidator, Field, create_model, model_validator

from ppdc_controller.model.match import Match
from ppdc_controller.model.placement import Slot
from ppdc_controller.model.schema import (
    Bandwidth,
    Bytes,
    Cores,
    Delay,
    Name,
    Strict,
    SwitchName,
    require_unique,
    unless_default,
)
from ppdc_controller.model.translation import (
    check_listeners,
    check_translations,
    matches,
    replies_to_listener,
)
from ppdc_controller.model.vnf_type import Service, VnfType
from ppdc_controller.vnf_types.registry import TYPES

T = TypeVar("T")

DEFAULT_CHAIN = "default"
MAX_VNFS = 64
MAX_REPLICAS = 1024
GBIT = 1e9 / 8  # bytes

_TYPE_KEYS = {key: field for each in TYPES.values() for key, field in each.model_fields.items()}

if TYPE_CHECKING:

    class _Typed(Strict):
        name: Name
        type: str = "waypoint"
else:
    # A VNF is written and stored as one flat mapping, with every type's keys.
    _Typed = create_model(
        "_Typed",
        __base__=Strict,
        name=(Name, ...),
        type=(Literal[tuple(TYPES)], "waypoint"),
        **{key: (field.annotation, field) for key, field in _TYPE_KEYS.items()},
    )


class Vnf(_Typed):
    size: Bytes | None = None
    # Bytes out per byte in. None is 1, until the controller has measured it.
    traffic_ratio: float | None = Field(default=None, ge=1e-4, le=1e3)
    reply_ratio: float | None = Field(default=None, ge=1e-4, le=1e4)  # None: `traffic_ratio`
    throughput: Bandwidth | None = None  # what one instance can take in, both directions together
    switches: tuple[SwitchName, ...] | None = Field(default=None, min_length=1)  # None: any
    on_failure: Literal["drop", "bypass"] = "drop"
    transfer_state: bool = True
    standby: bool = unless_default(False, strict=True)
    cpu: Cores = unless_default(0.0)  # of each instance, even an idle one
    cpu_per_gbit: Cores = unless_default(0.0)  # more for each Gbit/s in, both directions together
    delay: Delay = unless_default(0.0)

    @model_validator(mode="after")
    def _keys_fit_the_type(self) -> "Vnf":
        for key, field in _TYPE_KEYS.items():
            if getattr(self, key) != field.default and key not in TYPES[self.type].model_fields:
                owners = (name for name, each in TYPES.items() if key in each.model_fields)
                raise ValueError(f"{key} needs type: {' or '.join(owners)}")
        self.behaviour.check()
        if self.standby and not self.stateful:
            raise ValueError("a waypoint runs nothing, so it has no standby; give it a type")
        if self.is_tap and {self.traffic_ratio, self.reply_ratio} - {None, 1}:
            raise ValueError("a tap only gets a copy, so its traffic_ratio and reply_ratio are 1")
        if self.is_tap and (self.delay or self.behaviour.drain_seconds()):
            raise ValueError("a tap only gets a copy, so it has no delay and no drain")
        return self

    @property
    def behaviour(self) -> VnfType:
        """This VNF's type, filled in with its keys."""
        kind = TYPES[self.type]
        return kind.model_construct(**{key: getattr(self, key) for key in kind.model_fields})

    @property
    def function(self) -> dict[str, Any]:
        """What an instance does, as JSON. A change takes a new instance, unless `can_become`."""
        return self.model_dump(
            mode="json", include={"name", "type", *_TYPE_KEYS}, exclude_defaults=True
        )

    @property
    def stateful(self) -> bool:
        return self.type != "waypoint"

    @property
    def is_tap(self) -> bool:
        """Whether its switch gives it a copy of each packet, and sends the packet on."""
        return self.stateful and self.behaviour.attachment() == "tap"

    @property
    def drops_when_down(self) -> bool:
        return self.on_failure == "drop" and not self.is_tap

    @property
    def is_mirrored(self) -> bool:
        """Whether it has a standby that is kept in step with its connections."""
        return self.standby and self.transfer_state and self.behaviour.tracks_connections

    def ratio(self, reply: bool) -> float | None:
        """The traffic ratio that is configured for this direction."""
        return (reply and self.reply_ratio) or self.traffic_ratio or (1.0 if self.is_tap else None)

    def cores(self, intake: float) -> float:
        """What an instance needs when it takes in so many bytes a second."""
        return self.cpu + self.cpu_per_gbit * intake / GBIT

    @property
    def cpu_limit(self) -> float | None:
        """The most cores that a plan can give an instance. None if that has no bound."""
        if self.cpu_per_gbit and not self.throughput:
            return None
        return self.cores(self.throughput or 0) or None

    def of_replica(self, number: int, count: int) -> "Vnf":
        keys = self.behaviour.replica_keys(number, count)
        return self.model_copy(update=keys) if keys else self

    def can_become(self, other: "Vnf") -> bool:
        """Whether its running instance can take the other's keys."""
        if not (free := self.behaviour.reconfigurable):
            return False
        mine, theirs = self.function, other.function
        return all(mine.get(key) == theirs.get(key) for key in {*mine, *theirs} - free)

    def takes_state_from(self, other: "Vnf") -> bool:
        mine, theirs = ((vnf.type, vnf.behaviour.program_name("")) for vnf in (self, other))
        return self.stateful and self.transfer_state and mine == theirs


def _bare_name(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


_VnfOrName = Annotated[Vnf, BeforeValidator(_bare_name, json_schema_input_type=Vnf | Name)]


class _Addresses(NamedTuple):
    source: str | None
    service: Service | None
    listening: tuple[str, ...]


class Chain(Strict):
    # These are worked out once. Unlike a cached property, a slot does not pass to an edited copy.
    __slots__ = ("_hash", "_known_addresses")

    name: Name = DEFAULT_CHAIN
    match: Match = Match()
    vnfs: tuple[_VnfOrName, ...] = Field(min_length=1, max_length=MAX_VNFS)
    symmetric: bool = False
    replicas: int = Field(default=1, ge=1, le=MAX_REPLICAS, strict=True)
    max_delay: Delay | None = unless_default(None)  # one way, for every pair
    required: bool = unless_default(True, strict=True)

    @model_validator(mode="after")
    def _distinct(self) -> "Chain":
        require_unique((vnf.name for vnf in self.vnfs), "VNFs are named")
        return self

    @model_validator(mode="after")
    def _can_work(self) -> "Chain":
        types = {vnf.name: vnf.behaviour for vnf in self.vnfs}
        for name, each in types.items():
            if not self.symmetric and (each.needs_replies or each.drain_seconds()):
                raise ValueError(f"{name} must see the replies too; set symmetric: true")
            if self.replicas > 1 and each.drain_seconds():
                raise ValueError(
                    f"{name} ends connections, which could not follow a pair of hosts to another "
                    "replica; set replicas: 1, and write a chain for each group of clients"
                )
            each.replica_keys(self.replicas - 1, self.replicas)
        for vnf in (vnf for vnf in self.vnfs if vnf.is_mirrored):
            try:
                vnf.behaviour.replica_keys(0, 2 * self.replicas)  # a standby takes half
            except ValueError:
                raise ValueError(
                    f"{vnf.name} shares its ports with a standby, so it needs 4 for each replica"
                ) from None
        check_listeners(types, self.match)
        check_translations(types, self.match, self.replicas)
        return self

    def __hash__(self) -> int:
        return self._once("_hash", lambda: hash((self.name, self.match, self.vnfs)))

    def _once(self, slot: str, work: Callable[[], T]) -> T:
        try:
            known: T = object.__getattribute__(self, slot)
        except AttributeError:
            object.__setattr__(self, slot, known := work())
        return known

    def _addresses(self) -> _Addresses:
        def find() -> _Addresses:
            types = [vnf.behaviour for vnf in self.vnfs if vnf.stateful]
            return _Addresses(
                next(filter(None, (each.source_address() for each in types)), None),
                next(filter(None, (each.service() for each in types)), None),
                tuple(filter(None, (each.listen_address() for each in types))),
            )

        return self._once("_known_addresses", find)

    @property
    def source_address(self) -> str | None:
        """The address that servers see instead of the clients'."""
        return self._addresses().source

    @property
    def service(self) -> Service | None:
        return self._addresses().service

    @property
    def listen_addresses(self) -> list[str]:
        """Those of its programs that listen."""
        return list(self._addresses().listening)

    @property
    def calling_addresses(self) -> list[str]:
        """Those that servers send their replies to."""
        return list(filter(None, (self.source_address, *self.listen_addresses)))

    @property
    def addresses(self) -> list[str]:
        """Those that the fabric answers for."""
        return list(filter(None, (*self.calling_addresses, self.service and self.service.address)))

    @property
    def ends_connections(self) -> bool:
        return any(vnf.stateful and vnf.behaviour.drain_seconds() for vnf in self.vnfs)

    @property
    def replica_by(self) -> Literal["pair", "client", "server"]:
        """Whose switches choose the replica. Both directions must show them, before any VNF."""
        return "client" if self.service else "server" if self.source_address else "pair"

    @property
    def shape(self) -> tuple[tuple[str, str], ...]:
        """Instances of chains with different shapes must not share a packet."""
        return tuple((vnf.name, vnf.type) for vnf in self.vnfs)

    @property
    def stateful(self) -> bool:
        return any(vnf.stateful for vnf in self.vnfs)

    @property
    def vnf_delay(self) -> float:
        """What the VNFs add to a packet's way, wherever they are."""
        return sum(vnf.delay for vnf in self.vnfs)

    @property
    def directions(self) -> tuple[bool, ...]:
        """The values that `reply` takes for this chain's traffic."""
        return (False, True) if self.symmetric else (False,)

    @property
    def configured(self) -> "Chain":
        """Without what has been measured; see MeasuredChain."""
        return self

    def volumes(self, reply: bool = False) -> list[float]:
        """Bytes on each of the n + 1 legs per byte sent, listed from the client's end."""
        step = -1 if reply else 1
        ratios = [vnf.ratio(reply) or 1.0 for vnf in self.vnfs[::step]]
        return list(accumulate(ratios, operator.mul, initial=1.0))[::step]

    def slots(self, replica: int = 0) -> list[Slot]:
        return [Slot(self.name, replica, vnf.name) for vnf in self.vnfs]


def check_addresses(chains: Iterable[Chain]) -> None:
    """Raises ValueError if a packet to a VNF's address could be meant for two chains."""
    owners: dict[str, list[Chain]] = {}
    for chain in chains:
        for address in chain.addresses:
            owners.setdefault(address, []).append(chain)
    for address, sharing in owners.items():
        for one, other in combinations(sharing, 2):
            clash = f"two VNFs have the address {address!r}, in chains {one.name} and {other.name}"
            if address in (one.source_address, other.source_address):
                raise ValueError(f"{clash}; a nat needs an address of its own")
            if address in (*one.listen_addresses, *other.listen_addresses):
                raise ValueError(f"{clash}; a listening program needs an address of its own")
            if one.match.intersect(other.match):  # each has the address in its `dst`
                raise ValueError(
                    f"{clash}, whose matches overlap; tell them apart by protocol, port or src"
                )


class TrafficClass(NamedTuple):
    """One direction of a chain, and the packets that it claims."""

    chain: Chain
    reply: bool
    match: Match


def traffic_classes(chains: Iterable[Chain]) -> list[TrafficClass]:
    """In the order that they are tried: the first match wins."""
    first: list[TrafficClass] = []
    rest: list[TrafficClass] = []
    for chain in chains:
        to_vnfs, others = claims(chain)
        first += (TrafficClass(chain, True, match) for match in to_vnfs)
        rest += (TrafficClass(chain, reply, match) for reply, match in others)
    return first + rest


@lru_cache(maxsize=512)
def claims(chain: Chain) -> tuple[tuple[Match, ...], tuple[tuple[bool, Match], ...]]:
    """The replies to its VNFs' own addresses; and its other packets, with whether they are replies.

    The former go before every chain, since no other could deliver them.
    """
    to_vnfs = [each for address in chain.listen_addresses for each in replies_to_listener(address)]
    others = [(False, chain.match), (True, chain.match.reversed())][: 1 + chain.symmetric]
    if chain.source_address or chain.service:
        others = matches(chain.match, chain.source_address, chain.service)
    if chain.source_address:
        to_vnfs += (match for reply, match in others if reply)
        others = [(reply, match) for reply, match in others if not reply]
    return tuple(to_vnfs), tuple(others)


def waypoints(count: int) -> Chain:
    """The default chain, with the VNFs f1 to f<count>."""
    return Chain(vnfs=tuple(Vnf(name=f"f{j + 1}") for j in range(count)))
