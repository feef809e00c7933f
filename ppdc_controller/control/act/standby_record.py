"""What is known of one standby instance."""

import math
from dataclasses import dataclass

from ppdc_controller.model.chain import Vnf
from ppdc_controller.steering.deployment import Instance
from ppdc_controller.vnf.protocol import InstanceStatus, MirrorStatus


@dataclass(eq=False)
class Standby:
    instance: Instance  # without ports until it has passed its probe
    vnf: Vnf  # as it was started
    is_busy: bool = False  # a request about it is under way
    is_failing: bool = False
    status: InstanceStatus | None = None
    mirror: MirrorStatus | None = None
    error: str | None = None  # why it is not mirrored
    asked_at: float = -math.inf  # for its agent's latest listing
    called_at: float = -math.inf  # the last request for a mirror

    def note(self, status: InstanceStatus | None, *, is_failing: bool) -> None:
        """Takes in what its agent has listed, or that it did not answer."""
        self.status, self.is_failing = status, is_failing
        if self.is_busy or self.asked_at < self.called_at:
            return  # the listing may be older than the mirror
        self.mirror = status.mirror if status else None
        if self.mirror and self.mirror.state == "in_step":
            self.error = None
