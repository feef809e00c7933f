"""What is written down about an instance, so that a later agent finds it again."""

from pydantic import BaseModel, ConfigDict

from ppdc_controller.agent.config import Program
from ppdc_controller.model.chain import Vnf
from ppdc_controller.vnf.driver import Ports

RECORD = "record.json"


class Record(BaseModel):
    model_config = ConfigDict(extra="allow")  # the keys of its allotment

    dpid: str
    vnf: Vnf
    program: Program | None = None
    cpu: float | None = None  # its limit in cores
    pid: int | None = None
    birth: str = ""
    fingerprint: int = 0
    accepting: bool = True
    launched: bool = True  # false while its program waits to be in the path
    ports: Ports | None = None  # set last: without them the instance is half made

    @property
    def allotment(self) -> dict[str, int]:
        """An older agent left out a number that was 0."""
        return {key: getattr(self, key, 0) for key in self.vnf.behaviour.allotments()}
