"""`ppdc drain`."""

import json
from typing import Annotated
from urllib.parse import quote

import typer

from ppdc_controller.api.client import DEFAULT_URL, Client
from ppdc_controller.cli.client import Json, Token, Url
from ppdc_controller.cli.options import AsJson
from ppdc_controller.model.errors import InputError

_PATIENCE = 86_400.0  # the controller ends the wait, which lasts as long as a VNF's `drain`


def drain(
    switch: Annotated[str, typer.Argument(metavar="SWITCH", help="Its name.")],
    server: Annotated[bool, typer.Option("--server", help="All switches of its server.")] = False,
    release: Annotated[bool, typer.Option("--release", help="Put it back in service.")] = False,
    url: Url = DEFAULT_URL,
    token: Token = None,
    as_json: AsJson = False,
) -> None:
    """Empty a switch of VNFs and transit. Returns once it can be turned off."""
    if not switch or "/" in switch:
        raise InputError(f"expected a switch's name, not {switch!r}")
    route = f"/switches/{quote(switch, safe='', errors='replace')}/drain" + "?server=true" * server
    found = Client(url, _PATIENCE, token).request("DELETE" if release else "PUT", route)
    if as_json:
        typer.echo(json.dumps(found, indent=2))
    elif release:
        names = " ".join(found["released"])
        typer.echo(f"Released {names}." if names else f"{switch} is not drained.")
    else:
        typer.echo("\n".join(_lines(found)))


def _lines(found: Json) -> list[str]:
    lines = [
        f"Moved {move['vnf']} of chain {move['chain']} from {move['from']} to {move['to']}."
        for move in found["decision"]["moves"]
    ]
    for each in found["drained"]:
        hosts = f" That cuts off its hosts: {' '.join(each['hosts'])}" * bool(each["hosts"])
        state = "is off, and stays drained" if each["state"] == "off" else "can be turned off"
        lines.append(f"{each['switch']} {state}.{hosts}")
    return lines
