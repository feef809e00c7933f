"""Sends an update's phases to the switches, and waits where a barrier proves too little."""

from collections.abc import Callable, Mapping, Sequence

from ppdc_controller.control import green
from ppdc_controller.control.act.markers import Markers
from ppdc_controller.control.fabric.switch import Switch, SwitchError
from ppdc_controller.steering.forwarding import is_masked
from ppdc_controller.steering.rules import Installed, Rule
from ppdc_controller.steering.update import Change, UpdatePhase, record

SETTLE = 0.05  # a barrier does not wait for Open vSwitch to refresh its cached flows
_LONGEST_HOLD = 2.0  # of a flip, for a marker; repairs wait behind it


class Pace:
    """For one update."""

    def __init__(
        self,
        markers: Markers,
        is_outdated: Callable[[], bool],
        *,
        cached: set[int],
        retags: bool,
        only_a_move: bool,
        careful: bool,
        is_planned: bool,
    ) -> None:
        """`cached` has the switches where a cached flow may still drop a tag that gets a path.

        With `retags`, traffic turns to other tags. A packet on an old path can meet a new rule that
        points back, and is dropped; `careful` waits between reroutes to prevent that, and
        `is_planned` says that there is time to wait for evidence.
        """
        self._markers, self._is_outdated = markers, is_outdated
        self._cached, self._retags, self._only_a_move = set(cached), retags, only_a_move
        self._careful, self._is_planned = careful, is_planned
        self._rerouted = set(cached)
        self._last: UpdatePhase | None = None
        self._settled = {"enter"}  # the phases after which nothing need wait

    def before(self, phase: UpdatePhase, *, is_urgent: bool) -> None:
        last, self._last = self._last, phase
        # After a flip too: a cached flow would send a host's replies to its old MAC or port.
        unsettled = last is not None and last.name not in self._settled and not self._only_a_move
        after_reroute = last is not None and last.name == "reroute"
        is_reroute = phase.name == "reroute"
        is_next_hop = is_reroute and not (last and after_reroute and last.depth == phase.depth)
        careful = is_next_hop and self._careful and not self._is_outdated()
        if is_urgent and phase.name != "admit":
            pass  # traffic is being lost until the flip
        elif self._retags and self._cached and phase.turns_traffic:
            self._markers.refresh_caches(self._cached, self._give_up)
            self._retags = False
        elif careful and self._is_planned:
            self._markers.settle(self._rerouted, self._give_up)
            self._rerouted = set()
        elif unsettled and (phase.turns_traffic or careful or (after_reroute and not is_reroute)):
            green.sleep(SETTLE)
            if phase.name == "route":  # where a route is not cached yet, the controller delivers
                self._settled.add(phase.name)
        if is_reroute:
            self._rerouted.update(phase.changes)
            self._cached.update(phase.changes)

    def _give_up(self, waited: float) -> bool:
        return waited > _LONGEST_HOLD or self._is_outdated()


def run_phase(
    phase: UpdatePhase, switches: Mapping[int, Switch], installed: Mapping[int, Installed]
) -> dict[int, str]:
    """Applies a phase on all switches at once; gives what went wrong on each."""
    running = {}
    for dpid, changes in phase.changes.items():
        if dpid in switches:
            running[dpid] = green.spawn(apply, switches[dpid], installed[dpid], changes)
            green.sleep(0)  # encoding for hundreds of switches in one go would stall the loop
    return {dpid: failure for dpid, thread in running.items() if (failure := thread.wait())}


def apply(switch: Switch, installed: Installed, changes: Sequence[Change]) -> str | None:
    try:
        rejected = switch.apply(changes)
    except SwitchError as error:
        return str(error)
    for position, change in enumerate(changes):
        if position not in rejected:
            record(installed, change)
        elif isinstance(change, Rule) and is_masked(change.key):
            installed.masks_tags &= "BAD_MATCH" not in rejected[position]
    for position, why in rejected.items():
        return f"rejected a rule ({why}){_cause(changes[position], why)}"
    return None


def _cause(change: Change, error: str) -> str:
    if isinstance(change, Rule) and "BAD_MATCH" in error:
        ports = (value for name, value in change.match if name[:4] in ("tcp_", "udp_", "sctp"))
        if any(isinstance(value, tuple) for value in ports):
            return ": it cannot mask ports, which a port range needs; match single ports instead"
    return ""
