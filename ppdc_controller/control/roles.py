"""The OpenFlow roles that a member of a cluster asks its switches for."""

from collections.abc import Callable

from ppdc_controller.control import events, green
from ppdc_controller.control.fabric.switch import Role, Switch

_GENERATIONS = 2**64  # a switch compares them on a circle of this size


def lead(switch: Switch, generation: int, holds: Callable[[], bool]) -> str | None:
    """Asks to be master. If the switch refuses, becomes an equal and returns the refusal."""
    refusal = switch.request_role(Role.MASTER, generation)
    while _is_stale(refusal) and (known := switch.read_generation()) is not None:
        # If we still hold the lease after reading that generation, no later leader can have set it.
        green.wait_for(lambda: holds() or not switch.connected)
        refusal = switch.request_role(Role.MASTER, (known + 1) % _GENERATIONS)
        if refusal is None:
            what = f"switch {switch.bridge} remembered generation {known}; going past it"
            events.announce("generation_passed", switch.bridge, what)
        elif switch.read_generation() == known:
            break
        else:
            green.sleep(0.5)  # another controller is raising it too
    if refusal:
        green.wait_for(lambda: holds() or not switch.connected)
        switch.request_role(Role.EQUAL)  # it may be a slave since it was a standby
    return refusal


def follow(switch: Switch, generation: int, is_standby: Callable[[], bool]) -> None:
    """A switch sends a slave no packets. If it refuses, the standby ignores them."""
    if is_standby() and _is_stale(switch.request_role(Role.SLAVE, generation)):
        known = switch.read_generation()
        if known is not None and is_standby():
            switch.request_role(Role.SLAVE, known)


def _is_stale(refusal: str | None) -> bool:
    return "STALE" in (refusal or "")
