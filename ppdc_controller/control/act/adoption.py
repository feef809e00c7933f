"""Finds the instances that carry traffic although the saved state does not have them.

A repair goes on while nothing can be stored. So that the next controller can still tell what an
instance is for, its id ends with a hash of its slot and its function.
"""

import json
import secrets
from collections.abc import Mapping, Sequence

from ppdc_controller.control import events
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.model.chain import Chain, Vnf
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.steering.rules import digest
from ppdc_controller.vnf.protocol import InstanceStatus

_DIGITS = 6  # of each half of an id


def new_instance(slot: Slot, vnf: Vnf, dpid: int) -> Instance:
    return Instance(dpid, _id(secrets.token_hex(_DIGITS // 2), slot, vnf))


def is_made_for(id: str, slot: Slot, vnf: Vnf) -> bool:
    return id == _id(id[:_DIGITS], slot, vnf)


def _id(random: str, slot: Slot, vnf: Vnf) -> str:
    purpose = json.dumps([random, *slot, vnf.function], sort_keys=True)
    return f"{random}{digest(purpose, 4 * _DIGITS):0{_DIGITS}x}"


def adopt(
    saved: Deployment,
    configured: Sequence[Chain],
    running: Mapping[str, InstanceStatus],
    network: Network,
    reconciler: Reconciler,
) -> Deployment:
    """`saved`, with each instance that is gone replaced by the one that the switches send to."""
    served = network.served()
    live = {id: each for id, each in running.items() if each.healthy and id not in reconciler.dead}
    known = {instance.id for instance in saved.all_instances()}
    unknown = [
        Instance(int(each.dpid, 16), id, each.ports)
        for id, each in live.items()
        if id not in known and each.dpid and each.ports
    ]
    in_path = [each for each in unknown if each.switch in served and reconciler.steers_to(each)]
    if not in_path:
        return saved
    intact = {
        slot
        for slot, old in saved.instances.items()
        if old.ports and old.id in live and old.switch in served
    }
    chains = {chain.name: chain for chain in saved.chains}
    instances = dict(saved.instances)
    # The saved definition of a chain may be an edit that was undone, or one from before an edit.
    for chain in (*configured, *saved.chains):
        vnfs = _vnfs(chain)
        heirs = {
            slot: each
            for slot, vnf in vnfs.items()
            for each in in_path
            if slot not in intact and is_made_for(each.id, slot, vnf)
        }
        if not heirs or any(slot.chain == chain.name for slot in _changed(saved, instances)):
            continue
        chains[chain.name] = chain
        for slot in [slot for slot in instances if slot.chain == chain.name]:
            if slot not in vnfs or vnfs[slot].function != saved.vnf(slot).function:
                del instances[slot]
        instances |= heirs
    if not (adopted := _changed(saved, instances)):
        return saved
    for slot in adopted:
        network.vnf_ports.update(instances[slot].switch_ports)
        where = network.name(instances[slot].switch)
        what = f"{slot.vnf} of chain {slot.chain} on {where} carries traffic"
        events.announce("adoption", where, f"{what} but is not in the saved state; adopting it")
    finishing = {slot: series for slot, series in saved.finishing.items() if slot in instances}
    return Deployment(
        tuple(chains.values()), instances, network.wiring(), saved.assigned, finishing
    )


def _vnfs(chain: Chain) -> dict[Slot, Vnf]:
    return {
        slot: vnf.of_replica(number, chain.replicas)
        for number in range(chain.replicas)
        for slot, vnf in zip(chain.slots(number), chain.vnfs, strict=True)
    }


def _changed(saved: Deployment, instances: Mapping[Slot, Instance]) -> list[Slot]:
    return [slot for slot, each in instances.items() if each != saved.instances.get(slot)]
