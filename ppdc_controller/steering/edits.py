"""An edit of a chain's list of VNFs: which instances can stay, and whose state the others take.

A packet leaves an instance untagged, so one that came by the old definition may go on by the new.
"""

from collections.abc import Iterable, Set
from typing import NamedTuple

from ppdc_controller.model.chain import Chain, Vnf

_Stretch = list[tuple[str, str]]


class Edit(NamedTuple):
    staying: Set[str]  # the VNFs whose instances may serve both definitions
    needs_pause: bool  # whether the chain must be emptied between the two


def plan_edit(old: Chain, new: Chain) -> Edit:
    before = {(vnf.name, vnf.type): vnf for vnf in old.vnfs}
    common = [vnf for vnf in new.vnfs if vnf.stateful and (vnf.name, vnf.type) in before]
    # No packet comes out of a tap, so none changes definition there.
    taps = {vnf.name for vnf in common if vnf.is_tap}
    common = [vnf for vnf in common if not vnf.is_tap]
    rooted = [vnf for vnf in common if _is_rooted(vnf)]
    for vnfs in (common, rooted):
        names = {vnf.name for vnf in vnfs}
        if _may_mix(old, new, names):
            return Edit(names | taps, needs_pause=False)
    return Edit(names | taps, needs_pause=True)


def predecessor(vnf: Vnf, old: Chain, new: Chain) -> Vnf | None:
    """The VNF of the old definition whose state this one of the new takes."""
    able = [each for each in old.vnfs if vnf.takes_state_from(each)]
    # An added firewall would drop the open connections, and with them the other VNFs' own.
    alike = (each for each in able if _tracks(vnf) and _sees_alike(each, old, vnf, new))
    return next((each for each in able if each.name == vnf.name), None) or next(alike, None)


def strangers(old: Chain, new: Chain) -> list[str]:
    """The VNFs that will not know the open connections, if any VNF with state stays."""
    if not any(vnf.stateful and (vnf.name, vnf.type) in old.shape for vnf in new.vnfs):
        return []
    return [
        vnf.name
        for vnf in filter(_tracks, new.vnfs)
        for before in [predecessor(vnf, old, new)]
        if vnf.transfer_state and not (before and _sees_alike(before, old, vnf, new))
    ]


def _tracks(vnf: Vnf) -> bool:
    return vnf.behaviour.tracks_connections


def _sees_alike(before: Vnf, old: Chain, vnf: Vnf, new: Chain) -> bool:
    """Whether open connections show the two the same addresses and ports."""
    lasting = set(_rewriting(old.vnfs)) & set(_rewriting(new.vnfs))
    then, now = (
        [kind for kind in _rewriting(chain.vnfs[: chain.vnfs.index(each)]) if kind in lasting]
        for each, chain in ((before, old), (vnf, new))
    )
    return then == now


def _rewriting(vnfs: Iterable[Vnf]) -> list[str]:
    """The types of those that translate connections or end them."""
    kinds = ((vnf.type, vnf.behaviour) for vnf in vnfs)
    return [name for name, k in kinds if k.source_address() or k.service() or k.drain_seconds()]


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
