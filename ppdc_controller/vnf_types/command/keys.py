"""The keys of a command."""

from ppdc_controller.model.schema import Name, Seconds
from ppdc_controller.model.vnf_type import VnfType


class Command(VnfType):
    program: Name | None = None
    drain: Seconds | None = None

    def program_name(self, default: str) -> str:
        return self.program or default

    def drain_seconds(self) -> float:
        return self.drain or 0.0
