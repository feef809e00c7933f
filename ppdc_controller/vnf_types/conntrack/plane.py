"""The base of the data planes that track connections."""

from typing import Any

from ppdc_controller.agent import readings, system
from ppdc_controller.agent.netlink import Netlink
from ppdc_controller.agent.runtime.plane import DataPlane, Keys
from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.vnf_types.conntrack.mirror import ConntrackMirror
from ppdc_controller.vnf_types.conntrack.standby import ActiveHalf, StandbyHalf


class TrackingPlane(DataPlane[Keys]):
    transfer = ConntrackMirror
    lasting_halves = ActiveHalf, StandbyHalf

    def prepare(self) -> None:
        system.sysctl("netfilter/nf_conntrack_tcp_loose", 0)
        # During a move an instance may see half a connection, so it cannot judge windows.
        system.sysctl("netfilter/nf_conntrack_tcp_be_liberal", 1)
        # Not the usual 120 s, so that HOLD_IF_CLOSED can tell it from TIME-WAIT.
        system.sysctl("netfilter/nf_conntrack_tcp_timeout_fin_wait", 125)
        # By default, connections that are older than the listener raise no events.
        system.sysctl("netfilter/nf_conntrack_events", 1)

    def vitals(self, link: Netlink) -> dict[str, Any]:
        return {"conntrack": readings.conntrack(link)}

    def counters(self, sandbox: Sandbox) -> dict[str, Any]:
        with sandbox.entered(), Netlink() as link:
            return {
                "conntrack": readings.conntrack(link),
                "conntrack_drops": readings.conntrack_drops(link),
                "rules": readings.rule_packets(link),
            }
