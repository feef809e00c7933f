"""The user's own program on the two ports, as the agent's configuration defines it."""

from ppdc_controller.model.schema import Name, Seconds
from ppdc_controller.model.vnf_type import INSIDE, System, VnfType


class Command(VnfType):
    program: Name | None = None
    drain: Seconds | None = None

    state = "program"

    def program_name(self, default: str) -> str:
        return self.program or default

    def drain_seconds(self) -> float:
        return self.drain or 0.0

    def build(self, system: System) -> None:
        system.run("ip", "link", "set", "lo", "up")
        for name in INSIDE:
            system.disable_offloads(name)  # the userspace datapath finishes no checksums
