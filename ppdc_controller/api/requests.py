"""Request bodies."""

from pydantic import Field, StrictBool

from ppdc_controller.model.config import Algorithm
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.placement import Placement, Slot
from ppdc_controller.model.schema import Strict


class ReplanRequest(Strict):
    dry_run: StrictBool = False
    mu: float | None = Field(default=None, ge=0, le=1e18, strict=True)
    algorithm: Algorithm | None = None


class PlacementRecord(Strict):
    chain: str = "default"
    replica: int = Field(default=0, ge=0, strict=True)
    vnf: str
    switch: str


class PlacementRequest(Strict):
    placement: list[PlacementRecord] = Field(min_length=1)
    # Ignored; accepted so that the answer to GET can be sent back as it is.
    communication_cost: float | None = None

    def to_placement(self) -> Placement:
        placement: dict[Slot, str] = {}
        for record in self.placement:
            slot = Slot(record.chain, record.replica, record.vnf)
            if slot in placement:
                raise InputError(f"the placement names {record.vnf} twice")
            placement[slot] = record.switch
        return placement
