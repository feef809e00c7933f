"""Which running instances can stay when a chain's list of VNFs is edited.

A packet leaves an instance untagged, so one that came by the old definition may go on by the new.
"""

from collections.abc import Set
from typing import NamedTuple

from ppdc_controller.model.chain import Chain, Vnf

_Stretch = list[tuple[str, str]]


class Edit(NamedTuple):
    staying: Set[str]  # the VNFs whose instances may serve both definitions
    needs_pause: bool  # whether the chain must be emptied between the two


def plan_edit(old: Chain, new: Chain) -> Edit:
    before = {(vnf.name, vnf.type): vnf for vnf in old.vnfs}
    common = [vnf for vnf in new.vnfs if vnf.stateful and (vnf.name, vnf.type) in before]
    rooted = [vnf for vnf in common if _is_rooted(vnf)]
    for vnfs in (common, rooted):
        names = {vnf.name for vnf in vnfs}
        if _may_mix(old, new, names):
            return Edit(names, needs_pause=False)
    return Edit(names, needs_pause=True)


def _is_rooted(vnf: Vnf) -> bool:
    """Whether a new instance could not carry on its connections."""
    return bool(vnf.behaviour.drain_seconds()) or not vnf.transfer_state


def _may_mix(old: Chain, new: Chain, shared: Set[str]) -> bool:
    """Whether a packet that changes definition at these VNFs still passes all of one, in order."""
    (order, before), (new_order, after) = _split(old, shared), _split(new, shared)
    changed = [(a, b) for a, b in zip(before, after, strict=True) if a != b]
    return order == new_order and (
        len(changed) <= 1
        or all(_is_part(a, b) for a, b in changed)
        or all(_is_part(b, a) for a, b in changed)
    )


def _split(chain: Chain, at: Set[str]) -> tuple[list[str], list[_Stretch]]:
    """These VNFs in the chain's order, and the stretches before, between and after them."""
    order: list[str] = []
    stretches: list[_Stretch] = [[]]
    for name, kind in chain.shape:
        if name in at:
            order.append(name)
            stretches.append([])
        else:
            stretches[-1].append((name, kind))
    return order, stretches


def _is_part(short: _Stretch, long: _Stretch) -> bool:
    return short == [vnf for vnf in long if vnf in short]
