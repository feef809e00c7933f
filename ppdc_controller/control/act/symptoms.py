"""Alarms for what is wrong inside instances that still run."""

from collections.abc import Callable, Iterator, Mapping

from ppdc_controller.control.act.deaths import place
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.vnf.protocol import InstanceStatus
from ppdc_controller.vnf.text import one_line

_FULL, _ROOM = 0.95, 0.9  # of conntrack's limit: where its alarm begins, and where it ends

_CONNTRACK = AlarmKind(
    "conntrack_full",
    "raise net.netfilter.nf_conntrack_max on its server, add replicas, or deny the flood's source",
)
# A balancer tries a dead backend again now and then, which must not end the alarm each time.
_BACKEND = AlarmKind("backend_dead", "start its service, or take it out of `backends`", lasts=5)
_UNCHECKED = AlarmKind("vnf_unchecked", "see the log of its agent")


def review(
    deployment: Deployment, running: Mapping[str, InstanceStatus], name: Callable[[int], str]
) -> None:
    was_full = {alarm.place for alarm in _CONNTRACK.present()}
    standing = set()
    for slot, instance in deployment.instances.items():
        if (status := running.get(instance.id)) and status.healthy:
            switch = name(instance.switch)
            for kind, where, what in _symptoms(slot, status, place(slot) in was_full):
                message = f"{slot.vnf} of chain {slot.chain} on {switch} {what}"
                kind.set(where, one_line(message), switches=[switch])
                standing.add((kind, where))
    for kind in (_CONNTRACK, _UNCHECKED):
        for alarm in kind.present():
            if (kind, alarm.place) not in standing:
                kind.clear(alarm.place)


def _symptoms(
    slot: Slot, status: InstanceStatus, was_full: bool
) -> Iterator[tuple[AlarmKind, str, str]]:
    table = status.conntrack
    if table and 0 < table.limit * (_ROOM if was_full else _FULL) <= table.entries:
        what = f"has a full conntrack table (limit {table.limit:,}), so new connections may fail"
        yield _CONNTRACK, place(slot), what
    for backend, services in status.dead_backends.items():
        what = f"leaves out its backend {backend}, which does not serve {', '.join(services)}"
        yield _BACKEND, one_line(f"{place(slot)}/{backend}"), what
    if status.check_error:
        yield _UNCHECKED, place(slot), f"cannot be checked: {status.check_error}"
