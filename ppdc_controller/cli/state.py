"""`ppdc state import` and `ppdc state export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ppdc_controller.model.errors import InputError

if TYPE_CHECKING:
    from ppdc_controller.control.state.saved import Saved
    from ppdc_controller.model.config import ClusterConfig

state = typer.Typer(
    help="Copy a controller's state between a file and etcd.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_File = Annotated[Path, typer.Argument(help="The state file.")]
_Config = Annotated[Path, typer.Option(help="A controller's YAML file that has `cluster`.")]


@state.command("import")
def import_(
    file: _File,
    config: _Config,
    force: Annotated[bool, typer.Option("--force", help="Replace the state in etcd.")] = False,
) -> None:
    """Copy a state file into etcd. No controller may be running."""
    from ppdc_controller.control.cluster.copying import import_state

    saved = import_state(file, _cluster(config), config.parent, force)
    typer.echo(f"Copied {file} into etcd ({_summary(saved)}).")


@state.command()
def export(
    file: _File,
    config: _Config,
    force: Annotated[bool, typer.Option("--force", help="Replace the file.")] = False,
) -> None:
    """Copy the state in etcd to a state file. Controllers may be running."""
    from ppdc_controller.control.cluster.copying import export_state

    saved = export_state(file, _cluster(config), config.parent, force)
    typer.echo(f"Copied the state in etcd to {file} ({_summary(saved)}).")


def _cluster(path: Path) -> "ClusterConfig":
    from ppdc_controller.formats.config import load_config

    if (cluster := load_config(path).cluster) is None:
        raise InputError(f"{path} has no `cluster`, which says where etcd is")
    return cluster


def _summary(saved: "Saved") -> str:
    names = "chains", "instances", "pins", "hosts", "decisions"
    return ", ".join(f"{name}: {len(getattr(saved, name))}" for name in names)
