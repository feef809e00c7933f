"""The agents of a configuration, as one driver."""

from pathlib import Path

from ppdc_controller.model.config import Config
from ppdc_controller.vnf.client import AgentClient
from ppdc_controller.vnf.driver import Driver


def connect(config: Config, folder: Path, generation: int | None = None) -> Driver | None:
    """Calls no agent yet. Paths are relative to `folder`; `generation` is a cluster's leader's."""
    if not config.all_agents:
        return None
    return AgentClient(folder / config.all_agents[0], config.agent_timeout, generation)
