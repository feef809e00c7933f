"""Plugs instances into Open vSwitch. Ports carry their agent's mark, so it removes no others."""

import math
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from ppdc_controller.agent.queues import deepen_port_queues
from ppdc_controller.agent.system import run
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.driver import Ports
from ppdc_controller.vnf.timeouts import ovs_timeout, stretched

_FRESH_SECONDS, _WAIT_SECONDS = 1.0, 0.5


def _vsctl(*commands: Sequence[str]) -> list[str]:
    words = [word for command in commands for word in ("--", *command)]
    return run("ovs-vsctl", ovs_timeout(5), "--bare", *words).splitlines()


def _find(table: str, condition: str) -> list[str]:
    return [name for name in _vsctl(["--columns=name", "find", table, condition]) if name]


def bridge_of(dpid: str) -> str:
    bridges = _find("bridge", f'datapath_id="{dpid}"')
    if len(bridges) != 1:
        raise UnavailableError(f"{len(bridges)} Open vSwitch bridges here have the dpid {dpid}")
    return bridges[0]


class Bridges:
    """The dpids of this Open vSwitch, for `list`, which must be quick even if that hangs."""

    def __init__(self) -> None:
        self._dpids: list[str] = []
        self._read_at, self._lock = -math.inf, threading.Lock()
        self._reader = threading.Thread()

    def dpids(self) -> list[str]:
        with self._lock:
            if time.monotonic() - self._read_at > _FRESH_SECONDS and not self._reader.is_alive():
                self._reader = threading.Thread(target=self._read, daemon=True)
                self._reader.start()
                self._reader.join(stretched(_WAIT_SECONDS))
        return self._dpids

    def _read(self) -> None:
        with suppress(UnavailableError, OSError):
            self._dpids = sorted(filter(None, _vsctl(["--columns=datapath_id", "list", "bridge"])))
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
