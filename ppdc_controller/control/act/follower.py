"""Sends a pair's state after it when a host or a router moves, and so changes replica."""

import logging
from collections.abc import Set
from itertools import islice

from ppdc_controller.control import green
from ppdc_controller.control.state.saved import SavedHosts
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.steering.endpoints import Endpoints
from ppdc_controller.steering.transfers import StateTransfer, state_transfers
from ppdc_controller.vnf.driver import Driver, DriverError

log = logging.getLogger("ppdc")

_MOST_ABSENT = 4096
_LONGEST_HOLD = 1.0  # of the rules, for the state; repairs wait behind it
_PAUSES = 0.5, 1, 2, 4, 8, 16  # between attempts; TCP goes on resending for longer


class Follower:
    """`last_seen` has each host and router where it last was, which is where its state is.

    One that is unplugged or whose switch is lost stays in it, as its connections may outlast that.
    """

    def __init__(self, driver: Driver | None, saved: SavedHosts) -> None:
        self._driver = driver
        self.last_seen = Endpoints(
            {host.ip: host for host in saved.hosts},
            frozenset(saved.gateways),
            frozenset(saved.relays),
            frozenset(saved.next_hops),
        )
        self._running: set[str] = set()
        self._turn = green.Lock()  # a host that moves twice needs its transfers in order

    def follow(self, deployment: Deployment, endpoints: Endpoints, dead: Set[str]) -> None:
        """Call before the rules change: a datagram ahead of its state would be translated anew."""
        if self._driver is None:
            return
        self._running = {each.id for each in deployment.instances.values()} - dead
        earlier, now = self.last_seen, _updated(self.last_seen, endpoints)
        if now == earlier:
            return
        self.last_seen = now
        if not any(chain.stateful and chain.replicas > 1 for chain in deployment.chains):
            return
        if all(now.places.get(name, at) == at for name, at in earlier.places.items()):
            return
        if wanted := green.off_loop(state_transfers, deployment, deployment, now, dead, earlier):
            done = green.Event()
            green.spawn(self._transfer_all, wanted).link(lambda _: done.set())
            done.wait(_LONGEST_HOLD)

    def _transfer_all(self, wanted: list[StateTransfer]) -> None:
        with self._turn:
            green.each(self._transfer, wanted)

    def _transfer(self, transfer: StateTransfer) -> None:
        """The host is cut off meanwhile, so one copy is enough and nothing is mirrored."""
        assert self._driver
        for pause in (*_PAUSES, None):
            if not {transfer.source, transfer.target} <= self._running:
                return
            try:
                self._driver.finish(*transfer)
                return
            except DriverError as error:
                if pause is None:
                    log.error("a host has changed replica without its state: %s", error)
                else:
                    green.sleep(pause)


def _updated(known: Endpoints, present: Endpoints) -> Endpoints:
    """The present endpoints, plus the absent ones that left most recently, up to a limit."""
    hosts, routers = dict(present.hosts), dict(present.forwarders)
    hosts.update(
        islice((e for e in known.hosts.items() if e[0] not in present.hosts), _MOST_ABSENT)
    )
    absent = (each for each in known.forwarders.items() if each[0] not in present.forwarders)
    routers.update(islice(absent, _MOST_ABSENT))
    return Endpoints(hosts, frozenset(routers.values()))
