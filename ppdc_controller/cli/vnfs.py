"""`ppdc vnfs`, `ppdc logs` and `ppdc restart`."""

import json
import time
from collections.abc import Iterator
from typing import Annotated
from urllib.parse import quote

import typer

from ppdc_controller.api.client import DEFAULT_URL, Client
from ppdc_controller.cli.client import Json, Token, Url
from ppdc_controller.cli.options import AsJson
from ppdc_controller.cli.tables import columns
from ppdc_controller.model.errors import InputError

_COUNTS = {
    "packets_in": "Packets in",
    "packets_out": "Packets out",
    "connections": "Connections",
    "restarts": "Restarts",
}
_PLACE = "chain", "replica", "vnf", "type", "switch", "server"


def vnfs(url: Url = DEFAULT_URL, token: Token = None, as_json: AsJson = False) -> None:
    """Show each VNF instance: its place, health, counters and restarts."""
    found = Client(url, token=token).get("/vnfs")
    if as_json or not found["vnfs"]:
        typer.echo(json.dumps(found, indent=2) if as_json else "No VNF is placed.")
        return
    rows = [["Chain", "Replica", "VNF", "Type", "Switch", "Server", "State", *_COUNTS.values()]]
    notes: list[list[str]] = []
    for each in found["vnfs"]:
        state = "healthy" if each["healthy"] else "down"
        if standby := each.get("standby"):  # an older controller does not send it
            state = f"standby, {standby.replace('_', ' ')}"
        state += ", finishing" * each["finishing"] + ", pinned" * each["pinned"]
        where = ["-" if each[key] is None else str(each[key]) for key in _PLACE]
        counts = ["-" if each[key] is None else f"{each[key]:,}" for key in _COUNTS]
        rows.append([*where, state, *counts])
        notes += [[_title(each), note] for note in _notes(each) if not standby]
    typer.echo("\n\n".join(columns(table) for table in (rows, notes) if table))


def logs(
    vnf: Annotated[str, typer.Argument(metavar="VNF", help="Its name, as in `ppdc vnfs`.")],
    chain: Annotated[str | None, typer.Option(metavar="NAME", help="Only in this chain.")] = None,
    replica: Annotated[int | None, typer.Option(metavar="N", help="Only this replica.")] = None,
    url: Url = DEFAULT_URL,
    token: Token = None,
    as_json: AsJson = False,
) -> None:
    """Print what a VNF's instances wrote, the latest dead ones first. Exits 1 if a log is lost."""
    given = {"chain": chain, "replica": replica}
    query = {key: str(value) for key, value in given.items() if value is not None}
    found = Client(url, token=token).get(f"{_route(vnf)}/log", **query)
    typer.echo(json.dumps(found, indent=2) if as_json else "\n".join(map(_log, found["logs"])))
    if any(each["error"] for each in found["logs"]):
        raise typer.Exit(1)


def restart(
    vnf: Annotated[str, typer.Argument(metavar="VNF", help="Its name, as in `ppdc vnfs`.")],
    chain: Annotated[
        str | None, typer.Option(metavar="NAME", help="If several have such a VNF.")
    ] = None,
    replica: Annotated[int | None, typer.Option(metavar="N", help="Only this replica.")] = None,
    url: Url = DEFAULT_URL,
    token: Token = None,
    as_json: AsJson = False,
) -> None:
    """Replace a VNF's instances in place, under traffic. Exits 1 if the old ones are kept."""
    body = {"chain": chain, "replica": replica}
    decision = Client(url, token=token).request("POST", f"{_route(vnf)}/restart", body)
    if as_json:
        typer.echo(json.dumps(decision, indent=2))
    elif decision["failure"]:
        typer.echo(f"ppdc: {decision['reason']}", err=True)
    else:
        took, state = sum(decision["phases"].values()), decision["state_bytes"]
        typer.echo(f"Restarted {vnf} in {took:.2f} s, with {state:,} bytes of state.")
    if decision["failure"]:
        raise typer.Exit(1)


def _route(vnf: str) -> str:
    if not vnf or "/" in vnf:
        raise InputError(f"expected a VNF's name, not {vnf!r}; narrow it by --chain and --replica")
    return "/vnfs/" + quote(vnf, safe="", errors="replace")


def _log(log: Json) -> str:
    end = f", died {_when(log['died'])}: {log['cause']}" if log["died"] else ""
    text = f"(cannot be read: {log['error']})" if log["error"] else log["text"].rstrip("\n")
    return f"==> {_title(log)} on {log['switch']}{end}\n{text or '(no output)'}"


def _notes(instance: Json) -> Iterator[str]:
    if instance["fault"]:
        yield instance["fault"]
    elif instance["counters_error"]:
        yield f"no counters: {instance['counters_error']}"
    for death in () if instance["finishing"] else instance["deaths"]:
        yield f"died on {death['switch']}, {_when(death['time'])}: {death['cause']}"
    if (last := instance.get("last_restart")) and not instance["finishing"]:
        how = f"failed: {last['failure']}" if last["failure"] else "done"
        yield f"restart on request, {_when(last['time'])}: {how}"
    if lost := instance["conntrack_drops"]:
        yield f"dropped {lost:,} with conntrack full"
    for rule in instance["drops"] or ():
        if rule["packets"]:
            match = ", ".join(f"{key} {value}" for key, value in (rule["match"] or {}).items())
            yield f"dropped {rule['packets']:,} by {rule['rule']}" + f" ({match})" * bool(match)
    for backend in instance["backends"] or ():
        dead, given = ", ".join(backend["dead_services"]), backend["connections"]
        state = f"dead for {dead}" if dead else "healthy"
        if backend.get("draining"):
            state += f", draining with {backend['open_connections']:,} open"
        yield f"backend {backend['address']}: {state}" + (f", given {given:,}" if given else "")


def _title(entry: Json) -> str:
    return f"{entry['chain']}/{entry['replica']}/{entry['vnf']}"


def _when(moment: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(moment))
