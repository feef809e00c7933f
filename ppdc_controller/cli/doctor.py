"""`ppdc doctor`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from ppdc_controller.cli.options import AsJson
from ppdc_controller.cli.tables import columns


def doctor(
    agent_config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also check the programs in this file.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Name whatever keeps the lab from running here. Exits 1 if something does."""
    from ppdc_controller.agent.config import AgentConfig
    from ppdc_controller.formats.config import load_yaml
    from ppdc_controller.lab.machine import examine
    from ppdc_controller.lab.system import exit_on_signals

    exit_on_signals()
    findings = examine(load_yaml(agent_config, AgentConfig) if agent_config else None)
    if as_json:
        typer.echo(json.dumps({"checks": [each._asdict() for each in findings]}, indent=2))
    else:
        typer.echo(columns([each.result, each.check, each.detail] for each in findings))
    if any(each.result == "FAIL" for each in findings):
        raise typer.Exit(1)
