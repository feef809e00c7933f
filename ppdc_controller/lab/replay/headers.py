"""Which protocol and ports bring a pair of hosts' packets to a given chain."""

from collections.abc import Sequence
from typing import NamedTuple

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.match import Match

_PORTS = (20_000, 20_001, 30_000)  # tried where a match names none; below the ephemeral ones
_EPHEMERAL = 40_000  # stands for the port that the kernel will choose


class FlowHeader(NamedTuple):
    protocol: str
    src_port: int  # 0 is any
    dst_port: int


def header_for(
    chains: Sequence[Chain], name: str, src: str, dst: str, protocols: Sequence[str]
) -> FlowHeader | None:
    """One that the chain takes and no earlier chain does. `src` and `dst` are addresses."""
    number = [chain.name for chain in chains].index(name)
    own = chains[number].match
    earlier = [chain.match for chain in chains[:number]]
    earlier += [chain.match.reversed() for chain in chains[:number] if chain.symmetric]
    for protocol in protocols:
        for src_port in _ends(own.src_port) or (0,):
            for dst_port in _ends(own.dst_port) or _PORTS:
                ports = {"src_port": src_port or _EPHEMERAL, "dst_port": dst_port}
                packet = Match(src=src, dst=dst, protocol=protocol, **ports)
                if own.covers(packet) and not any(match.covers(packet) for match in earlier):
                    return FlowHeader(protocol, src_port, dst_port)
    return None


def _ends(ports: int | str | None) -> list[int]:
    return [] if ports is None else [int(end) for end in str(ports).split("-") if int(end)]
