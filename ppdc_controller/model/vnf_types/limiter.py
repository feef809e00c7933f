"""Shapes traffic with a token bucket on each port."""

from ppdc_controller.model.schema import Rate
from ppdc_controller.model.vnf_types.base import INSIDE, System, VnfType


class Limiter(VnfType):
    rate: Rate | None = None

    trial = {"rate": 1e6}

    def check(self) -> None:
        if self.rate is None:
            raise ValueError("a limiter needs a rate, such as 1MB/s")

    def prepare(self, system: System) -> None:
        rate = round(self.rate or 0)
        burst = max(rate // 20, 3200)  # a full frame must always fit
        shape = f"tbf rate {rate}bps burst {burst} limit {burst + rate // 50}"
        system.batch("tc", [f"qdisc add dev {port} root {shape}" for port in INSIDE])
