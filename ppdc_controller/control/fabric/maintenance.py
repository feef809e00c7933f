"""Switches that an operator has drained, and the routes around them.

The code says "in maintenance", since "drain" is its word for the wait after a flip.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from ppdc_controller.steering.wiring import Link, Wiring


class MaintainedSwitch(NamedTuple):
    dpid: int
    name: str  # by which it is released, also while it is off
    server: str = ""  # its agent, if all of that agent's switches are in maintenance


InMaintenance = Mapping[int, MaintainedSwitch]
"""By dpid."""


def bypassing(wiring: Wiring, dpids: Collection[int]) -> Wiring:
    """With the links of these switches so heavy that only a last resort crosses one.

    A path through one pays twice, and no detour is longer than twice the distance from any switch
    to the farthest. A larger surcharge would only swamp the costs that the planner compares.
    """
    if not any(dpid in wiring for dpid in dpids):
        return wiring
    rest = _without(wiring, dpids)
    extra = float(max((rest.distances(min(part), part).max() for part in rest.parts), default=0))
    links = (
        Link(a, b, weight + extra * ((a.switch in dpids) + (b.switch in dpids)))
        for a, b, weight in wiring.links
    )
    return Wiring(wiring.switches, links, wiring.bridged)


def reached_only_through(wiring: Wiring, dpids: Collection[int]) -> set[int]:
    """The other switches that would lose the bulk of the fabric if these were turned off."""
    pieces, found = _without(wiring, dpids).parts, set[int]()
    for part in wiring.parts:
        found.update(*sorted((piece for piece in pieces if piece <= part), key=len)[:-1])
    return found


def _without(wiring: Wiring, dpids: Collection[int]) -> Wiring:
    return Wiring(
        (dpid for dpid in wiring.switches if dpid not in dpids),
        (link for link in wiring.links if not any(end.switch in dpids for end in link[:2])),
    )
