"""Saves what is worth keeping, and believes it again only where the network bears it out."""

import logging
import sqlite3
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ppdc_controller.control import green
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.decide.placer import Placer
from ppdc_controller.control.decide.policy import Policy
from ppdc_controller.control.observe.network import Network
from ppdc_controller.control.observe.switch import Switch
from ppdc_controller.control.state.saved import Saved, SavedWiring
from ppdc_controller.control.state.store import Store
from ppdc_controller.formats.config import explain
from ppdc_controller.steering.tags import Tags
from ppdc_controller.steering.wiring import Host, Port

log = logging.getLogger("ppdc")

_JUST_NOW = 1.0


class Memory:
    """With no `path`, it still remembers a disconnected switch's hosts and the last fabric."""

    def __init__(
        self, path: Path | None, network: Network, reconciler: Reconciler, placer: Placer
    ) -> None:
        self.trouble: str | None = None
        self._network, self._reconciler, self._placer = network, reconciler, placer
        self._lock = green.Lock()
        self._store = Store(path) if path else None
        self._written: Saved | None = None
        saved = Saved()
        if self._store:
            try:
                saved = Saved.model_validate(self._store.sections)
            except ValidationError as error:
                raise self._store.corrupt(explain(error, Saved)) from None
            reconciler.deployment, reconciler.tags = saved.deployment(), Tags(saved.tags)
            file = placer.policy.file.with_chains(saved.file_chains)
            placer.restore(
                Policy(file, saved.amendments, saved.order), saved.pins, self._store.decisions
            )
        self._fabric = saved.fabric
        self._macs = dict(saved.ports)
        self._left_at: dict[int, float] = {}  # of the switches that are disconnected
        self._absent: dict[int, list[Host]] = {}
        for host in saved.hosts:
            self._absent.setdefault(host.port.switch, []).append(host)

    def switch_up(self, switch: Switch) -> None:
        network = self._network
        self._left_at.pop(switch.dpid, None)
        for host in self._absent.pop(switch.dpid, ()):
            if (
                self._is_same(host.port)
                and network.is_up(host.port)
                and host.ip not in network.hosts
            ):
                network.add_host(host)
        network.vnf_ports.update(filter(self._is_same, self._vnf_ports()))

    def switch_down(self, switch: Switch) -> None:
        self._absent[switch.dpid] = [
            host for host in self._network.hosts.values() if host.port.switch == switch.dpid
        ]
        self._note_ports(switch)
        self._left_at[switch.dpid] = time.monotonic()

    def just_left(self) -> int:
        """How many switches have disconnected in the last moment."""
        since = time.monotonic() - _JUST_NOW
        return sum(at > since for at in self._left_at.values())

    def missing(self) -> int:
        """How many switches and links of the last fabric are not back yet."""
        network = self._network
        links = sum(network.links.peer(a) != b for a, b, _ in self._fabric.links)
        return links + len(set(self._fabric.switches) - network.switches.keys())

    def recognises(self) -> bool:
        """Whether this is the very network of before, rather than a new one, however like it."""
        return any(map(self._is_same, self._macs))

    def accept_network(self) -> None:
        """The fabric is known: drop whatever was remembered of another."""
        deployment = self._reconciler.deployment
        instances = {}
        if self.recognises() or not self.missing():
            for slot, instance in deployment.instances.items():
                ports = (Port(instance.switch, number) for number in instance.ports or ())
                intact = all(map(self._is_same, ports))
                instances[slot] = instance if intact else instance._replace(ports=None)
        elif deployment.instances:
            log.warning(
                "the remembered placement and pins are for another network; starting afresh"
            )
            self._placer.pinned = frozenset()
        if not self.recognises():
            self._absent, self._macs = {}, {}
        self._reconciler.deployment = replace(deployment, instances=instances)

    def save(self, *, fabric_known: bool) -> None:
        network, placer = self._network, self._placer
        with self._lock:
            if fabric_known and network.switches:
                # If the rest follow, it is the whole fabric that must be waited for.
                if not self.just_left():
                    self._fabric = SavedWiring.of(network.wiring())
                for switch in network.switches.values():
                    self._note_ports(switch)
            if self._store is None:
                return
            deployment = self._reconciler.deployment
            saved = Saved.model_construct(
                chains=deployment.chains,
                instances=tuple(deployment.instances.items()),
                deployed_on=SavedWiring.of(deployment.wiring),
                fabric=self._fabric,
                tags=self._reconciler.tags.snapshot,
                pins=tuple(sorted(placer.pinned)),
                file_chains=placer.policy.file.chains,
                amendments=placer.policy.amendments,
                order=placer.policy.order,
                hosts=(*network.hosts.values(), *(h for hs in self._absent.values() for h in hs)),
                ports=tuple(self._macs.items()),
            )
            store, history = self._store, list(placer.history)
            try:
                green.off_loop(self._write, store, saved, history)
                self.trouble = None
            except sqlite3.Error as error:
                if self.trouble is None:
                    log.error("cannot write the state file %s: %s", store.path, error)
                self.trouble = f"cannot write the state file {store.path}: {error}"

    def _write(self, store: Store, saved: Saved, history: list[dict[str, Any]]) -> None:
        # Dumping a large fabric holds the interpreter for long, and it seldom changes.
        changed = {name for name, value in saved if value != getattr(self._written, name, None)}
        store.save(saved.model_dump(mode="json", include=changed), history)
        self._written = saved

    def _note_ports(self, switch: Switch) -> None:
        for number, state in switch.ports.items():
            self._macs[Port(switch.dpid, number)] = state.mac

    def forget_port(self, port: Port) -> None:
        self._macs.pop(port, None)

    def _vnf_ports(self) -> list[Port]:
        instances = self._reconciler.deployment.instances.values()
        return [Port(each.switch, number) for each in instances for number in each.ports or ()]

    def _is_same(self, port: Port) -> bool:
        switch = self._network.switches.get(port.switch)
        state = switch.ports.get(port.number) if switch else None
        return state is not None and state.mac == self._macs.get(port)
