"""Changes of a VNF's keys that its running instance takes, with no second copy of its state."""

from collections.abc import Mapping

from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.vnf.driver import Driver, DriverError
from ppdc_controller.vnf.protocol import InstanceStatus, function_digest

_WRONG_RULES = AlarmKind("wrong_rules", "see the agent's log, or run `ppdc restart` on the VNF")


def may_reconfigure(old: Deployment, new: Deployment, slot: Slot) -> bool:
    """Not if the chain changes too: packets would meet the new rules by the old definition."""
    before, after = old.chain(slot.chain), new.chain(slot.chain)
    return (
        before.shape == after.shape
        and (before.match, before.symmetric) == (after.match, after.symmetric)
        and old.vnf(slot).can_become(new.vnf(slot))
    )


def correct(driver: Driver, deployment: Deployment, running: Mapping[str, InstanceStatus]) -> None:
    """A crash or a timeout in the middle of a change may leave an instance with other keys."""
    wrong = set()
    for slot, instance in deployment.instances.items():
        status = running.get(instance.id)
        if not (status and status.healthy and status.function):
            continue
        if status.function != function_digest(vnf := deployment.vnf(slot)):
            try:
                driver.reconfigure(instance.id, vnf)
            except DriverError as error:
                wrong.add(instance.id)
                what = f"{slot.vnf} of chain {slot.chain} does not have its configured rules"
                _WRONG_RULES.set(instance.id, f"{what}: {error}")
    for alarm in _WRONG_RULES.present():
        if alarm.place not in wrong:
            _WRONG_RULES.clear(alarm.place)
