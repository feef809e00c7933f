"""Whether this machine can run the lab."""

import importlib.metadata
import importlib.util
import os
import re
import secrets
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from ppdc_controller.agent.config import AgentConfig
from ppdc_controller.agent.programs import require_runnable
from ppdc_controller.agent.runtime.cgroup import Cgroup
from ppdc_controller.agent.runtime.container import require_podman
from ppdc_controller.agent.runtime.record import Record
from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.agent.system import how_to_install, run
from ppdc_controller.lab.openvswitch import (
    datapath,
    has_megaflow_bug,
    is_running,
    require_no_stray_datapath,
)
from ppdc_controller.lab.system import interfaces
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.vnf_types.registry import TYPES

PACKAGES = {
    "mnexec": "mininet",
    "ovs-vsctl": "openvswitch-switch",
    "ovs-vswitchd": "openvswitch-switch",
    "ip": "iproute2",
    "ifconfig": "net-tools",
    "ethtool": "ethtool",
}
_TRIALS = {name: each.trial for name, each in TYPES.items() if each.trial is not None}
_SYSTEM_PATH = "/usr/local/sbin:/usr/sbin:/sbin"  # which sudo will add


class Finding(NamedTuple):
    check: str
    result: Literal["ok", "note", "FAIL"]
    detail: str


def check_machine() -> None:
    """Say what is missing, if this process cannot build a network."""
    for finding in _essentials():
        if finding.result == "FAIL":
            raise UnavailableError(finding.detail)


def examine(agent_config: AgentConfig | None = None) -> list[Finding]:
    findings = list(_essentials())
    if sys.platform == "linux":
        usable = all(finding.result == "ok" for finding in findings)
        findings += [_datapath(), *((*_open_vswitch(), *_megaflows()) if usable else ())]
        findings += [*_vnfs(usable), _podman(), _cpu_limits(), _leftovers()]
        findings += _programs(agent_config or AgentConfig())
    return [*findings, _manager(), _port("OpenFlow", 6653), _port("REST", 8080)]


def _judge(check: str, fine: bool, good: str, bad: str) -> Finding:
    return Finding(check, "ok", good) if fine else Finding(check, "FAIL", bad)


def _essentials() -> Iterator[Finding]:
    linux = sys.platform == "linux"
    yield _judge("system", linux, "Linux", "the lab needs Linux, for Mininet and Open vSwitch")
    if not linux:
        return
    root = os.geteuid() == 0
    need = "the lab needs root to create network namespaces and switches: run it with sudo"
    yield _judge("root", root, "yes", need)
    path = os.environ.get("PATH", "") + ("" if root else f":{_SYSTEM_PATH}")
    missing = sorted({name for tool, name in PACKAGES.items() if not shutil.which(tool, path=path)})
    need = f"the lab needs the system packages {', '.join(missing)}: {how_to_install(missing)}"
    yield _judge("packages", not missing, ", ".join(sorted(set(PACKAGES.values()))), need)
    if root and not missing:
        try:
            run("mnexec", "-n", "true")
            yield Finding("namespaces", "ok", "can be created")
        except UnavailableError as error:
            need = "the lab cannot create a network namespace; a container needs --privileged"
            yield Finding("namespaces", "FAIL", f"{need} ({error})")


def _datapath() -> Finding:
    if datapath() == "kernel":
        return Finding("datapath", "ok", "kernel")
    need = "neither the openvswitch module (modprobe openvswitch) nor /dev/net/tun is there"
    return _judge("datapath", Path("/dev/net/tun").exists(), "userspace", need)


def _open_vswitch() -> Iterator[Finding]:
    if is_running():
        yield Finding("Open vSwitch", "ok", "running; the lab will use it")
        return
    try:
        require_no_stray_datapath()
        yield Finding("Open vSwitch", "ok", "not running; the lab will start a private one")
    except UnavailableError as error:
        yield Finding("Open vSwitch", "FAIL", str(error))


def _megaflows() -> Iterator[Finding]:
    if datapath() == "user" and has_megaflow_bug(run("ovs-vswitchd", "--version")):
        yield Finding(
            "megaflows",
            "note",
            "this release's userspace datapath can leave a busy flow on its old path. The lab "
            "turns megaflows off in an Open vSwitch that it starts; in any other, run "
            "`ovs-appctl upcall/disable-megaflows` after each start, or upgrade it",
        )


def _vnfs(usable: bool) -> Iterator[Finding]:
    if not shutil.which("nft", path=f"{os.environ.get('PATH', '')}:{_SYSTEM_PATH}"):
        need = "the built-in VNFs, and so the demo, need the system package nftables"
        yield Finding("VNFs", "FAIL", f"{need}: {how_to_install(['nftables'])}")
    elif not usable:
        yield Finding("VNFs", "note", "not tried, because of the failure above")
    elif not (faults := {kind: fault for kind in _TRIALS if (fault := _try_out(kind))}):
        yield Finding("VNFs", "ok", f"{', '.join(_TRIALS)}: each started and passed a packet")
    else:
        for kind, fault in faults.items():
            # The demo needs a firewall. It and the lab run without the others.
            result: Literal["FAIL", "note"] = "FAIL" if kind == "firewall" else "note"
            yield Finding("VNFs", result, f"a {kind} does not work here: {fault}")


def _try_out(kind: str) -> str | None:
    vnf = Vnf.model_validate({"name": kind, "type": kind, **_TRIALS[kind]})
    with tempfile.TemporaryDirectory(prefix="ppdc-doctor-") as folder:
        try:
            RunningVnf(Path(folder, kind), Record(dpid="", vnf=vnf)).try_out()
        except (UnavailableError, OSError) as error:
            return str(error)
    return None


def _podman() -> Finding:
    try:
        require_podman()
    except UnavailableError as error:
        return Finding("podman", "note", str(error))
    return Finding("podman", "ok", "installed, for programs that are images")


def _cpu_limits() -> Finding:
    group = Cgroup(f"ppdc-doctor-{secrets.token_hex(4)}")
    try:
        group.create()
        group.limit(1)
    except (UnavailableError, OSError) as error:
        return Finding("CPU limits", "note", f"a VNF's cpu is not enforced: {error}")
    finally:
        group.remove()
    return Finding("CPU limits", "ok", "a VNF's cpu is enforced by cgroups")


def _programs(config: AgentConfig) -> Iterator[Finding]:
    for name, program in config.programs.items():
        try:
            require_runnable(name, program)
            yield Finding("programs", "ok", f"{name} has what it needs")
        except (InputError, UnavailableError) as error:
            yield Finding("programs", "FAIL", str(error))


def _leftovers() -> Finding:
    taken = sorted(name for name in interfaces() if re.fullmatch(r"s\d+(-eth\d+)?", name))
    need = f"another network has {', '.join(taken[:3])}: stop it, or remove its interfaces"
    return _judge("interface names", not taken, "free", need)


def _manager() -> Finding:
    framework = "Ryu" if importlib.util.find_spec("ryu") else "os-ken"
    script = Path(sys.executable).with_name("ryu-manager")
    if script.exists() and b"ppdc_controller" not in script.read_bytes():
        need = f"{script} is Ryu's own, which cannot start: install ppdc-controller again"
        return Finding("ryu-manager", "FAIL", need)
    return Finding("ryu-manager", "ok", f"on {framework} {importlib.metadata.version(framework)}")


def _port(what: str, port: int) -> Finding:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return Finding(
            f"{what} port", "note", f"{port} is in use, which is fine if by the controller"
        )
    return Finding(f"{what} port", "ok", f"{port} is free")
