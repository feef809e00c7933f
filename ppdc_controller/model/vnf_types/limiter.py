"""Shapes traffic with a token bucket on each port."""

from ppdc_controller.model.schema import Rate
from ppdc_controller.model.vnf_type import INSIDE, System, VnfType


class Limiter(VnfType):
    rate: Rate | None = None

    trial = {"rate": 1e6}

    def check(self) -> None:
        if self.rate is None:
            raise ValueError("a limiter needs a rate, such as 1MB/s")

    def prepare(self, system: System) -> None:
        self._shape(system, "add", 1500)

    def set_mtu(self, system: System, mtu: int) -> None:
        self._shape(system, "change", mtu)

    def _shape(self, system: System, verb: str, mtu: int) -> None:
        rate = round(self.rate or 0)
        burst = max(rate // 20, 2 * (mtu + 100))  # a frame that exceeds it would never pass
        shape = f"tbf rate {rate}bps burst {burst} limit {burst + rate // 50}"
        system.batch("tc", [f"qdisc {verb} dev {port} root {shape}" for port in INSIDE])
