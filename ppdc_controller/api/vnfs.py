"""The VNF instances as JSON."""

from ppdc_controller.api.operations import Json
from ppdc_controller.control.controller import Controller


def health(controller: Controller) -> list[Json]:
    """Asks no agent."""
    deployment, vnfs = controller.reconciler.deployment, controller.vnfs
    down, network = set(vnfs.down()), controller.network
    return [
        {
            **slot._asdict(),
            "type": deployment.vnf(slot).type,
            "switch": network.name(instance.switch),
            "healthy": slot not in down and instance.switch in network.switches,
            "pinned": slot.chain in controller.placer.pinned,
            "restarts": max(0, vnfs.deaths[slot] - (slot in down)),
        }
        for slot, instance in deployment.instances.items()
    ]
