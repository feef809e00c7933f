"""Records each review and decision, for the key `record`. Nothing that fails here stops them."""

import time
from pathlib import Path
from typing import Any

from ppdc_controller.control import green
from ppdc_controller.control.alarms import AlarmKind
from ppdc_controller.control.decide.choice import Choice, choose
from ppdc_controller.control.decide.decision import Record
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.fabric.network_map import NetworkMap
from ppdc_controller.formats.recording import lines
from ppdc_controller.formats.recording.append import RecordingFile
from ppdc_controller.model.config import Config, PlannerConfig
from ppdc_controller.model.measured import MeasuredChain
from ppdc_controller.model.placement import assignment_records, records
from ppdc_controller.planner.plugins.policy import Policy
from ppdc_controller.planner.policies.gain import Advice
from ppdc_controller.planner.problem import PlacementProblem

_PATIENCE = 1.0  # seconds that a decision waits for the disk

_STOPPED = AlarmKind("recording", "only the recording has stopped, and it goes on once it can")


class RecordingWriter:
    """One call at a time."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._started = folder, time.time()
        self._file: RecordingFile | None = None
        self._is_busy = False
        self._map: NetworkMap | None = None
        self._config: Config | None = None
        self._context: dict[str, str] = {}  # the lines of that graph and configuration

    def decided(self, snapshot: Snapshot, decision: Record) -> None:
        config = snapshot.config
        self.write(config, snapshot, lines.line("decision", **decision) if config.record else "")

    def write(self, config: Config, snapshot: Snapshot | None = None, text: str = "") -> None:
        """With no text it only follows the configuration, and shows whether the file works."""
        if not config.record:
            self._file = None
            _STOPPED.clear("", "nothing is recorded any more")
            return
        path = self._folder / config.record
        if self._is_busy:
            _STOPPED.set("", f"cannot write the recording {path}: the disk does not answer")
            return
        if not self._file or self._file.path != path:
            self._file = RecordingFile(path, self._started)
        file, done = self._file, green.Event()

        def job() -> None:
            try:
                if why := green.off_loop(self._append, file, config, snapshot, text):
                    _STOPPED.set("", f"cannot write the recording {path}: {why}")
                else:
                    _STOPPED.clear("", "the recording goes on")
            finally:
                self._is_busy = False
                done.set()

        self._is_busy = True
        green.spawn(job)
        done.wait(_PATIENCE)

    def _append(
        self, file: RecordingFile, config: Config, snapshot: Snapshot | None, text: str
    ) -> str | None:
        """Gives the reason if it fails."""
        if config is not self._config:
            self._config, self._context["config"] = config, lines.config_line(config)
        if snapshot and snapshot.map is not self._map and (part := snapshot.served_graph()):
            self._map, self._context["topology"] = snapshot.map, lines.topology_line(part)
        try:
            file.append(self._context, text)
        except OSError as error:
            return error.strerror or str(error)
        return None


class _Watched(Policy):
    """Passes the question on, and keeps it."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self.last: tuple[PlacementProblem, float, PlannerConfig, Advice] | None = None

    def review(self, problem: PlacementProblem, now: float, config: PlannerConfig) -> Advice:
        advice = self._policy.review(problem, now, config)
        self.last = problem, now, config, advice
        return advice


def recorded_review(snapshot: Snapshot, pinned: frozenset[str], policy: Policy) -> Choice:
    """The choice with its line. It runs in the worker, which has the problem already."""
    watched, config = _Watched(policy), snapshot.config
    choice = choose(snapshot, pinned, policy=watched)
    if watched.last:
        problem, now, planner, advice = watched.last
        asked, unproved, pinned = policy.reviews - 1, advice.unproved, problem.pinned
    else:
        problem, now, planner = snapshot.problem(), time.monotonic(), config.planner
        asked, unproved, pinned = None, 0, pinned | snapshot.servers.held(config.chains)
    placement = records(problem.current)
    for seat, slot in zip(placement, problem.current, strict=True):
        if size := snapshot.state_bytes.get(slot):
            seat["state_bytes"] = size
    unusual = {
        "assignment": assignment_records(problem.assignment),
        "pinned": sorted(pinned),
        "algorithm": planner.algorithm != config.planner.algorithm and planner.algorithm,
        **_beyond(config, problem),
    }
    plan = choice.plan
    line = lines.line(
        "review",
        time=time.time(),
        clock=now,
        asked=asked,
        placement=placement,
        **{key: value for key, value in unusual.items() if value},
        proposal={
            "action": choice.action,
            "reason": choice.reason,
            "placement": records(plan.placement),
            "assignment": assignment_records(plan.assignment),
            "unproved": unproved,
        },
        flows=list(map(problem.demand.flow, range(len(problem.demand)))),
    )
    return choice._replace(recorded=line)


def _beyond(config: Config, problem: PlacementProblem) -> dict[str, Any]:
    """What the problem has from the live network, and not from the configuration."""
    allowed: dict[str, dict[str, Any]] = {}
    configured = {chain.name: chain for chain in config.chains}
    for chain in problem.chains:
        for vnf, given in zip(chain.vnfs, configured[chain.name].vnfs, strict=True):
            if vnf.switches != given.switches:
                allowed.setdefault(chain.name, {})[vnf.name] = vnf.switches
    return {
        "avoided": sorted(problem.exclude.difference(config.switches.exclude)),
        "capacity": problem.capacity != config.switches.capacity and problem.capacity,
        "allowed": allowed,
        "volumes": {c.name: c.legs for c in problem.chains if isinstance(c, MeasuredChain)},
    }
