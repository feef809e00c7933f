"""A limiter's queues."""

from ppdc_controller.agent import system
from ppdc_controller.agent.runtime.plane import DataPlane
from ppdc_controller.model.vnf_type import INSIDE
from ppdc_controller.vnf_types.limiter.keys import Limiter


class LimiterPlane(DataPlane[Limiter]):
    def prepare(self) -> None:
        self._shape("add", 1500)

    def set_mtu(self, mtu: int) -> None:
        self._shape("change", mtu)

    def _shape(self, verb: str, mtu: int) -> None:
        rate = round(self.keys.rate or 0)
        burst = max(rate // 20, 2 * (mtu + 100))  # a frame that exceeds it would never pass
        shape = f"tbf rate {rate}bps burst {burst} limit {burst + rate // 50}"
        system.batch("tc", [f"qdisc {verb} dev {port} root {shape}" for port in INSIDE])
