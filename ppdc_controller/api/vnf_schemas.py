"""The shapes of the answers about VNF instances."""

from pydantic import BaseModel, Field


class VnfHealth(BaseModel):
    chain: str
    replica: int
    vnf: str
    type: str
    switch: str
    healthy: bool
    pinned: bool
    restarts: int = Field(description="Replacements after a death, since this controller began.")
