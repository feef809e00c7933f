"""The commands that ask a running controller about its traffic and its placement."""

import json
from collections.abc import Callable
from typing import Annotated, Any

import typer

from ppdc_controller.api.client import DEFAULT_URL, TOKEN_VARIABLE, Client, route
from ppdc_controller.cli.options import AsJson
from ppdc_controller.cli.tables import columns, per_second

Url = Annotated[str, typer.Option(envvar="PPDC_URL", metavar="URL", help="The controller.")]
Token = Annotated[
    str | None, typer.Option(envvar=TOKEN_VARIABLE, metavar="TEXT", help="Its token.")
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show the cost, but move nothing.")]
Json = dict[str, Any]
Slot = tuple[str, str, str]


def status(url: Url = DEFAULT_URL, token: Token = None, as_json: AsJson = False) -> None:
    """Show whether the controller is ready, and where the VNFs are."""
    api = Client(url, token=token)
    found = api.get("/status")
    if leader := found.get("leader"):
        api = Client(leader, token=token)
        found = api.get("/status")

    def render(found: Json) -> str:
        rows = [["Leader", leader]] * bool(leader)
        rows += [["Ready", "yes" if found["ready"] else f"no: {found['reason']}"]]
        rows += [[key.title(), str(found[key])] for key in ("switches", "links", "hosts", "flows")]
        rows += [["Drained", "{switch} ({state})".format(**e)] for e in found.get("drained", ())]
        rows += [["Warning", warning] for warning in _warnings(found)]
        if found.get("role") == "standby":
            return columns(rows)
        current = api.get("/placement")
        rows.append(["Cost", f"{current['communication_cost']:,.0f}{', pinned' * found['pinned']}"])
        return "\n\n".join(filter(None, [columns(rows), _placement(current)]))

    _show(found, as_json, render)


def _warnings(status: Json) -> list[str]:
    """Many lost switches, as when a network is shut down, share one line."""
    lost = [alarm for alarm in status.get("alarms", []) if alarm["kind"] == "switch_down"]
    if len(lost) <= 3:
        return list(status["warnings"])
    others = lost[1:]
    folded = {alarm["message"] for alarm in others}
    names = sorted((alarm["place"] for alarm in others), key=lambda name: (len(name), name))
    lines = []
    for warning in status["warnings"]:
        if warning not in folded and not warning.endswith("more of the kind switch_down"):
            lines.append(warning)
        if warning == lost[0]["message"]:
            listed = " ".join(names[:20]) + " ..." * (len(names) > 20)
            lines.append(f"the same for {len(names)} more switches: {listed}")
    return lines


def flows(url: Url = DEFAULT_URL, token: Token = None, as_json: AsJson = False) -> None:
    """List the measured flows, fastest first."""

    def render(found: Json) -> str:
        rows = [
            [f["src"], f["dst"], f["chain"] + " (reply)" * f["reply"], per_second(f["rate"])]
            for f in found["flows"]
        ]
        if not rows:
            return "No traffic in any chain. What matches no chain is not counted."
        return columns([["Source", "Destination", "Chain", "Rate"], *rows])

    _show(Client(url, token=token).get("/flows"), as_json, render)


def replan(
    dry_run: DryRun = False,
    mu: Annotated[
        float | None, typer.Option(metavar="X", help="0 ignores the cost of moving.")
    ] = None,
    algorithm: Annotated[
        str | None, typer.Option(metavar="NAME", help="For this plan only.")
    ] = None,
    url: Url = DEFAULT_URL,
    token: Token = None,
    as_json: AsJson = False,
) -> None:
    """Plan now, and move the VNFs if that pays. Exits 1 if a move fails."""
    body = {"dry_run": dry_run, "mu": mu, "algorithm": algorithm}
    _decide(Client(url, token=token), "/replan", body, as_json)


def move(
    vnf: Annotated[str, typer.Argument(help="The VNF's name.")],
    switch: Annotated[str, typer.Argument(help="Where it is to go.")],
    chain: Annotated[
        str | None, typer.Option(metavar="NAME", help="If several have such a VNF.")
    ] = None,
    replica: Annotated[int | None, typer.Option(metavar="N", help="If there are several.")] = None,
    dry_run: DryRun = False,
    url: Url = DEFAULT_URL,
    token: Token = None,
    as_json: AsJson = False,
) -> None:
    """Move one VNF to a switch, and pin its chain. Exits 1 if the move fails."""
    body = {"vnf": vnf, "switch": switch, "chain": chain, "replica": replica, "dry_run": dry_run}
    _decide(Client(url, token=token), "/move", body, as_json)


def _decide(api: Client, path: str, body: Json, as_json: bool) -> None:
    before = api.get("/placement")

    def render(found: Json) -> str:
        rows = [
            ["Would" if body["dry_run"] else f"Decision {found['id']}", found["action"]],
            ["Reason", found["reason"]],
            ["Cost", f"{found['cost_before']:,.0f} -> {found['communication_cost']:,.0f}"],
            ["Migration cost", f"{found['migration_cost']:,.0f}"],
        ]
        if found.get("bottleneck"):
            rows.append(["Fullest", f"{found['bottleneck']}, {found['max_utilization']:.0%}"])
        return f"{columns(rows)}\n\n{_placement(found, before)}"

    decision = api.request("POST", path, body)
    _show(decision, as_json, render)
    if decision["failure"]:
        raise typer.Exit(1)


def trace(
    src: Annotated[str, typer.Argument(help="The source's IP address.")],
    dst: Annotated[str, typer.Argument(help="The destination's IP address.")],
    protocol: Annotated[str | None, typer.Option(metavar="NAME", help="tcp, udp, ...")] = None,
    src_port: Annotated[int | None, typer.Option(metavar="PORT", help="Needs --protocol.")] = None,
    dst_port: Annotated[int | None, typer.Option(metavar="PORT", help="Needs --protocol.")] = None,
    via: Annotated[str | None, typer.Option(metavar="IP", help="The gateway, if any.")] = None,
    url: Url = DEFAULT_URL,
    token: Token = None,
    as_json: AsJson = False,
) -> None:
    """Show the switches and VNFs that a flow passes, or why it is dropped."""

    def render(found: Json) -> str:
        chain = (found["chain"] or "none: a shortest path") + ", in reverse" * found["reply"]
        path = f"{found['src']} {route(found)} {found['dst']}"
        rows = [["Chain", chain], ["Path", path], ["Cost", f"{found['cost']:g}"]]
        taps = ", ".join(each["vnf"] for each in found.get("taps", ()))
        notes = {"Gateway": found.get("via"), "Taps": taps, "Dropped": found.get("dropped")}
        return columns(rows * bool(found["switches"]) + [[k, v] for k, v in notes.items() if v])

    given = {"protocol": protocol, "src_port": src_port, "dst_port": dst_port, "via": via}
    query = {key: str(value) for key, value in given.items() if value is not None}
    _show(Client(url, token=token).get("/trace", src=src, dst=dst, **query), as_json, render)


def _placement(answer: Json, before: Json | None = None) -> str:
    """Where the VNFs are and, given an earlier placement, what is different."""
    now, was = _by_slot(answer), _by_slot(before or answer)

    def change(slot: Slot) -> str:
        if slot not in now:
            return "removed"
        if slot not in was:
            return "new"
        return f"from {was[slot]}" if was[slot] != now[slot] else ""

    shown = now | {slot: switch for slot, switch in was.items() if slot not in now}
    rows = [[*slot, switch, change(slot)] for slot, switch in shown.items()]
    heading = ["Chain", "Replica", "VNF", "Switch", "Change" * (now != was)]
    return columns([heading, *rows]) if rows else ""


def _by_slot(answer: Json) -> dict[Slot, str]:
    return {(r["chain"], str(r["replica"]), r["vnf"]): r["switch"] for r in answer["placement"]}


def _show(answer: Json, as_json: bool, render: Callable[[Json], str]) -> None:
    typer.echo(json.dumps(answer, indent=2) if as_json else render(answer))
