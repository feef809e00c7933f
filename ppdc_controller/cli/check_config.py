"""`ppdc check-config`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from ppdc_controller.cli.options import AsJson
from ppdc_controller.cli.tables import columns
from ppdc_controller.model.algorithms import ALGORITHMS, POLICIES
from ppdc_controller.model.errors import InputError


def check_config(
    file: Annotated[Path, typer.Argument(help="The controller's YAML file.")],
    as_json: AsJson = False,
) -> None:
    """Check a configuration as the controller would, without starting it."""
    from ppdc_controller.control.state.running_config import require_runnable
    from ppdc_controller.formats.config import load_config
    from ppdc_controller.model.warnings import config_warnings
    from ppdc_controller.planner.plugins.loading import require_defined

    config = load_config(file)
    try:
        require_runnable(config, 0)
        require_defined(config.planner.algorithm, "algorithm", ALGORITHMS)
        require_defined(config.planner.policy, "policy", POLICIES)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    warnings = config_warnings(config)
    if as_json:
        settings = config.model_dump(mode="json", exclude={"api"})
        for vnf in (vnf for chain in settings["chains"] for vnf in chain["vnfs"]):
            vnf["traffic_ratio"] = vnf["traffic_ratio"] or 1.0  # until it is measured
        typer.echo(json.dumps({"valid": True, "warnings": warnings, "config": settings}, indent=2))
        return
    rows = [["Chain", "Match", "VNFs", "Replicas", "Symmetric"]]
    for chain in config.chains:
        match = (
            f"{key} {value}" for key, value in chain.match.model_dump(exclude_none=True).items()
        )
        vnfs = (vnf.name + f" ({vnf.type})" * vnf.stateful for vnf in chain.vnfs)
        symmetric = "yes" if chain.symmetric else "no"
        rows.append(
            [
                chain.name,
                ", ".join(match) or "all",
                " > ".join(vnfs),
                str(chain.replicas),
                symmetric,
            ]
        )
    typer.echo(f"{file} is valid.\n\n{columns(rows)}")
    for warning in warnings:
        typer.echo(f"Warning: {warning}")
