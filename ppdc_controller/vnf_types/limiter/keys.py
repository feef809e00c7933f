"""The keys of a limiter."""

from ppdc_controller.model.schema import Rate
from ppdc_controller.model.vnf_type import VnfType


class Limiter(VnfType):
    rate: Rate | None = None

    trial = {"rate": 1e6}

    def rate_limit(self) -> float | None:
        return self.rate

    def check(self) -> None:
        if self.rate is None:
            raise ValueError("a limiter needs a rate, such as 1MB/s")
