"""Gives the lab's links between switches a bandwidth and a delay, with tc."""

from collections.abc import Collection, Mapping
from contextlib import ExitStack
from typing import Annotated, Any, NamedTuple

import networkx as nx
from pydantic import Field, TypeAdapter, ValidationError

from ppdc_controller.agent.system import batch, run
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.schema import Bandwidth, SecondsOrZero

_FRAME = 1514
_QUEUE_SECONDS, _QUEUE_FRAMES = 0.05, 16  # whichever is more
_BURST_SECONDS, _BURST_FRAMES = 0.002, 2
_IN_FLIGHT = 100_000  # packets; netem drops what it cannot hold for the length of the delay
_KEYS: dict[str, tuple[TypeAdapter[float], str]] = {
    "bandwidth": (
        TypeAdapter(Annotated[Bandwidth, Field(ge=1e4 / 8, le=1e11 / 8)]),
        "a rate from 10kbit to 100Gbit, such as 10Mbit",
    ),
    "delay": (
        TypeAdapter(Annotated[SecondsOrZero, Field(le=1)]),
        "a time from 0 to 1s, such as 5ms",
    ),
}


class Shaping(NamedTuple):
    """Of a link, each way."""

    bandwidth: float | None = None  # bytes a second
    delay: float | None = None  # seconds

    def commands(self, interface: str) -> list[str]:
        """The delay comes first, so that packets in flight take no room in the queue."""
        lines, parent = [], "root"
        if self.delay:
            netem = f"netem delay {self.delay * 1e6:.0f}us limit {_IN_FLIGHT}"
            lines.append(f"qdisc replace dev {interface} root handle 1: {netem}")
            parent = "parent 1:1"
        if rate := self.bandwidth:
            burst = max(rate * _BURST_SECONDS, _BURST_FRAMES * _FRAME)
            queue = max(rate * _QUEUE_SECONDS, _QUEUE_FRAMES * _FRAME)
            tbf = f"tbf rate {rate * 8:.0f}bit burst {burst:.0f} limit {queue:.0f}"
            lines.append(f"qdisc replace dev {interface} {parent} handle 2: {tbf}")
        return lines


Shapings = dict[frozenset[str], Shaping]


def shapings(fabric: nx.Graph, **defaults: float | str | None) -> Shapings:
    """By their two ends, the links to shape. A link's own attribute overrides a default.

    Without that default it is not read, since files use these names for other things.
    """
    common = _parse(defaults, "")
    found = {
        frozenset((a, b)): Shaping(
            **common | _parse({key: data.get(key) for key in common}, f" of the link {a}-{b}")
        )
        for a, b, data in fabric.edges(data=True)
    }
    return {ends: shaping for ends, shaping in found.items() if any(shaping)}


def _parse(given: Mapping[str, Any], whose: str) -> dict[str, float]:
    values = {}
    for key, (adapter, expected) in _KEYS.items():
        if (value := given.get(key)) is not None:
            try:
                values[key] = adapter.validate_python(value)
            except ValidationError:
                raise InputError(f"the {key}{whose} must be {expected}, not {value!r}") from None
    return values


def require_qdiscs(wanted: Collection[Shaping]) -> None:
    """Tries each queueing discipline in a namespace of its own."""
    trials = {"bandwidth": ("tbf", Shaping(bandwidth=1e6)), "delay": ("netem", Shaping(delay=1))}
    for key, (qdisc, trial) in trials.items():
        if any(getattr(shaping, key) for shaping in wanted):
            try:
                run("mnexec", "-n", "tc", *trial.commands("lo")[0].split())
            except UnavailableError as error:
                raise UnavailableError(
                    f"a link's {key} needs {qdisc}, which this kernel does not offer: load or "
                    f"install the module sch_{qdisc}, or leave the {key} out ({error})"
                ) from None


def shape(undo: ExitStack, interfaces: Mapping[str, Shaping]) -> None:
    # Open vSwitch resets the queueing discipline of a port unless its QoS is of this type.
    ports = [word for name in interfaces for word in ("--", "set", "Port", name, "qos=@qos")]
    qos = vsctl("--", "--id=@qos", "create", "QoS", "type=linux-noop", *ports).strip()
    clear = [w for name in interfaces for w in ("--", "--if-exists", "clear", "Port", name, "qos")]
    undo.callback(vsctl, *clear, "--", "--if-exists", "destroy", "QoS", qos)
    batch("tc", [line for name, each in interfaces.items() for line in each.commands(name)])


def advice(links: Shapings, count: int) -> list[str]:
    """The controller's keys that go with these, out of `count` links between switches."""
    rates = {ends: each.bandwidth for ends, each in links.items() if each.bandwidth}
    lines = []
    if rates and len(rates) == count and len(set(rates.values())) == 1:
        rate = _mbit(max(rates.values()))
        lines.append(f"Links carry {rate} each way. Tell the controller: fabric.bandwidth: {rate}")
    elif rates:
        lines.append("Links have bandwidths. Tell the controller:\nlinks:")
        lines += sorted(
            f"  - {{between: [{', '.join(sorted(ends))}], bandwidth: {_mbit(rate)}}}"
            for ends, rate in rates.items()
        )
    if any(each.delay for each in links.values()):
        lines.append("Links have delays. To have the controller use them: fabric.weights: delay")
    return lines


def _mbit(rate: float) -> str:
    return f"{rate * 8 / 1e6:g}Mbit"
