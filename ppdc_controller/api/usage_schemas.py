"""The shapes of answers about CPU, delay and admission."""

from pydantic import BaseModel, Field


class RefusedChain(BaseModel):
    chain: str
    reason: str


class ServerUsage(BaseModel):
    switch: str
    used: float = Field(description="Cores, from the VNFs' keys and the measured traffic.")
    cores: float | None = Field(description="Null if unlimited.")


class ChainUsage(BaseModel):
    chain: str
    delay: float | None = Field(description="Seconds one way, of its slowest pair with traffic.")
    max_delay: float | None
    required: bool
    refused: str | None = Field(description="Why it is left out.")


class UsageReport(BaseModel):
    servers: list[ServerUsage]
    chains: list[ChainUsage]
