"""Takes the network to a placement."""

import logging
from collections import Counter
from dataclasses import dataclass, field

from ppdc_controller.control.act.instances import InstanceManager
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.act.rollout import Outcome, Rollout
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.decide.standby_placer import StandbyPlacer
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.state.recorder import Recorder
from ppdc_controller.control.state.saved import SavedIntent
from ppdc_controller.model.config import Config
from ppdc_controller.model.placement import Assignment, Placement, Slot
from ppdc_controller.steering.deployment import Deployment

log = logging.getLogger("ppdc")


@dataclass
class Mover:
    _network: Network
    _vnfs: InstanceManager
    _reconciler: Reconciler
    _recorder: Recorder
    _standbys: StandbyPlacer
    _shared: list[str] = field(default_factory=list)  # the switches last logged as shared

    def move(
        self,
        snapshot: Snapshot,
        placement: Placement,
        assignment: Assignment,
        request: SavedIntent | None = None,
        *,
        forced: bool,
        restart: frozenset[Slot] = frozenset(),
    ) -> Outcome:
        """Only a repair, which is forced and serves no request, goes on without being stored."""

        def commit(deployment: Deployment) -> None:
            if request:
                self._recorder.commit(request, self._reconciler.to_save(deployment))

        if self._recorder.is_failing and (request or not forced):
            self._recorder.commit()  # so as to start no instance in vain
        parts = self._network, self._vnfs, self._reconciler
        goal = snapshot.dpids(placement), snapshot.assigned(assignment)
        with self._standbys.giving_way(snapshot, placement):
            if snapshot.takeovers != self._vnfs.takeovers:
                return Outcome(failure="a standby took over while this was planned", undone=True)
            outcome = Rollout(
                *parts, snapshot.config.chains, *goal, forced=forced, commit=commit, restart=restart
            ).run()
        for slot in sorted(restart):
            self._vnfs.restarted(slot, outcome.failure if outcome.undone else None)
        if not outcome.undone:
            self._log_sharing(snapshot.config, placement)
        return outcome

    def _log_sharing(self, config: Config, placement: Placement) -> None:
        counts = Counter(placement.values())
        shared = [switch for switch, count in counts.items() if count > 1 and config.may_share]
        if shared and shared != self._shared:
            log.info(
                "too few switches for one VNF each, so the default chain's VNFs share %s",
                " and ".join(shared),
            )
        self._shared = shared
