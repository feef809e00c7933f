"""Plugs instances into Open vSwitch. Ports carry their agent's mark, so it removes no others."""

import json
import math
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from ppdc_controller.agent.queues import deepen_port_queues
from ppdc_controller.agent.runtime import mtu
from ppdc_controller.agent.system import run
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.driver import Ports
from ppdc_controller.vnf.timeouts import ovs_timeout, stretched

_FRESH_SECONDS, _WAIT_SECONDS = 1.0, 0.5


def _vsctl(*commands: Sequence[str], form: Sequence[str] = ("--bare",)) -> list[str]:
    words = [word for command in commands for word in ("--", *command)]
    return run("ovs-vsctl", ovs_timeout(5), *form, *words).splitlines()


def _find(table: str, condition: str) -> list[str]:
    return [name for name in _vsctl(["--columns=name", "find", table, condition]) if name]


class Survey(NamedTuple):
    dpids: dict[str, str]  # by bridge
    mtu: int

    def bridge_of(self, dpid: str) -> str:
        bridges = [name for name, its in self.dpids.items() if its == dpid]
        if len(bridges) != 1:
            raise UnavailableError(f"{len(bridges)} Open vSwitch bridges here have the dpid {dpid}")
        return bridges[0]


def survey() -> Survey:
    queries = ["--columns=name,datapath_id", "list", "bridge"], *mtu.QUERIES
    tables = _vsctl(*queries, form=["--format=json"])
    bridges, large, tunnels = (json.loads(table)["data"] for table in tables)
    dpids = {name: dpid for name, dpid in bridges if isinstance(dpid, str)}  # or it has none yet
    return Survey(dpids, mtu.fabric_mtu(large, has_tunnels=bool(tunnels)))


class Bridges:
    """This Open vSwitch as last seen, for `list`, which must be quick even if that hangs."""

    def __init__(self) -> None:
        self._survey = Survey({}, mtu.USUAL)
        self._read_at, self._lock = -math.inf, threading.Lock()
        self._reader = threading.Thread()

    def latest(self) -> Survey:
        with self._lock:
            if time.monotonic() - self._read_at > _FRESH_SECONDS and not self._reader.is_alive():
                self._reader = threading.Thread(target=self._read, daemon=True)
                self._reader.start()
                self._reader.join(stretched(_WAIT_SECONDS))
        return self._survey

    def _read(self) -> None:
        with suppress(UnavailableError, OSError):
            self._survey = survey()
        self._read_at = time.monotonic()


def plug(bridge: str, names: Sequence[str], mark: str) -> Ports:
    _vsctl(*(["add-port", bridge, name, f"external_ids:ppdc-agent={mark}"] for name in names))
    numbers = _vsctl(*(["get", "interface", name, "ofport"] for name in names))
    if not all(number.isdigit() for number in numbers):
        why = " ".join(_vsctl(*(["get", "interface", name, "error"] for name in names)))
        raise UnavailableError(f"{bridge} did not take the ports: {why}")
    deepen_port_queues()
    return Ports(*map(int, numbers))


def unplug(names: Sequence[str]) -> None:
    if names:
        _vsctl(*(["--if-exists", "del-port", name] for name in names))


def marked(mark: str) -> list[str]:
    return _find("port", f"external_ids:ppdc-agent={mark}")
