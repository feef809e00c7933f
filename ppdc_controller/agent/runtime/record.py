"""What is written down about an instance, so that a later agent finds it again."""

from pydantic import BaseModel

from ppdc_controller.agent.config import Program
from ppdc_controller.model.chain import Vnf
from ppdc_controller.vnf.driver import Ports

RECORD = "record.json"


class Record(BaseModel):
    dpid: str
    vnf: Vnf
    program: Program | None = None
    pid: int | None = None
    birth: str = ""
    fingerprint: int = 0
    accepting: bool = True
    port_block: int = 0  # which source ports a cache calls origins from
    ports: Ports | None = None  # set last: without them the instance is half made
