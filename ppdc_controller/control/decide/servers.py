"""Keeps real VNFs to the switches whose agent answers."""

from collections.abc import Sequence, Set

from ppdc_controller.model.chain import Chain, Vnf
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.placement import Placement


class Servers:
    def __init__(self, able: Set[str], unable: Set[str], running: Placement) -> None:
        """`able` switches can start an instance, and `running` has the live ones."""
        self._able, self.unable = able, unable
        # They forward, but their state is out of reach, so they stay.
        self._cut_off = {slot: at for slot, at in running.items() if at in unable}

    def allowed(self, chain: Chain, vnf: Vnf) -> tuple[str, ...] | None:
        """With no switch left it keeps its own list: its start then fails, and says why."""
        if not (vnf.stateful and self.unable):
            return vnf.switches
        name = chain.name, vnf.name
        stays = {at for slot, at in self._cut_off.items() if (slot.chain, slot.vnf) == name}
        usable = stays if stays and chain.replicas == 1 else stays | set(self._able)
        return tuple(sorted(usable.intersection(vnf.switches or usable))) or vnf.switches

    def limit(self, chains: Sequence[Chain]) -> tuple[Chain, ...]:
        def limited(chain: Chain) -> Chain:
            vnfs = (v.model_copy(update={"switches": self.allowed(chain, v)}) for v in chain.vnfs)
            return chain.model_copy(update={"vnfs": tuple(vnfs)})

        return tuple(map(limited, chains) if self.unable else chains)

    def held(self, chains: Sequence[Chain]) -> frozenset[str]:
        """The chains to treat as pinned, since a VNF's `switches` cannot hold just one replica."""
        cut_off = {slot.chain for slot in self._cut_off}
        return frozenset(c.name for c in chains if c.replicas > 1 and c.name in cut_off)

    def require_possible(self, chains: Sequence[Chain], placement: Placement) -> None:
        real = {(chain.name, vnf.name) for chain in chains for vnf in chain.vnfs if vnf.stateful}
        for slot, switch in placement.items():
            stays = self._cut_off.get(slot)
            if stays and stays != switch:
                raise InputError(f"{slot.vnf} cannot leave {stays}, whose agent does not answer")
            if not stays and switch in self.unable and (slot.chain, slot.vnf) in real:
                raise InputError(
                    f"{slot.vnf} cannot go on {switch}: no agent that answers serves that switch"
                )
