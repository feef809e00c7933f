"""What is known of one standby instance."""

import math
import time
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
    noted_at: float = -math.inf  # the next listing is asked for after this
    called_at: float = -math.inf  # the last request for a mirror

    def note(self, status: InstanceStatus | None, *, is_failing: bool) -> None:
        """Takes in what its agent has listed, or that it did not answer."""
        self.status, self.is_failing = status, is_failing
        may_be_old, self.noted_at = self.noted_at < self.called_at, time.monotonic()
        listed = status.mirror if status else None
        if not may_be_old or (listed and self.mirror and listed.active == self.mirror.active):
            self.mirror = listed
        if self.mirror and self.mirror.state == "in_step":
            self.error = None
