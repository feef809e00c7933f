"""One policy on one script, in a lab of its own."""

import asyncio
import json
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ppdc_controller.lab.counters import link_bytes
from ppdc_controller.lab.lab import Lab
from ppdc_controller.lab.replay.headers import header_for
from ppdc_controller.lab.replay.player import TRANSFER_FRAMES, Conversation, Player
from ppdc_controller.lab.replay.script import PlayedFlow, Script, frame_counts, interleaved
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import LAST_PACKET_WAIT
from ppdc_controller.model.config import Config, PlannerConfig
from ppdc_controller.model.errors import InputError, PluginError, UnavailableError
from ppdc_controller.model.fabric import Indices
from ppdc_controller.model.placement import Placement, Slot, records
from ppdc_controller.study import progress
from ppdc_controller.study.experiment.events import Event
from ppdc_controller.vnf.timeouts import stretched

_TIMED_EVERY = 0.2  # seconds between the frames that measure a round trip
_UNLIMITED = 1.25e9  # bytes a second, for links without a bandwidth where others have one
# Until the traffic starts, the controller reviews all the time and never moves. Its first real
# review then comes one period after it is given the real period.
_IDLING = PlannerConfig(policy="never", period=0.1)
_START = 0.2  # when that is, so that a review at a step's boundary falls just inside the step


class Change(NamedTuple):
    """A decision that placed or moved VNFs, `at` seconds into the run."""

    at: float
    placement: Placement
    moves: int
    migration_cost: float


class ReplayLab(Lab):
    """After `play`, `player` has the packets' fate, `counted` each step's bytes on links, and
    `changes` what the controller did."""

    def __init__(self, script: Script, planner: PlannerConfig, **options: Any) -> None:
        self._script, self._planner = script, planner
        is_limited = any(rate for *_, rate in script.graph.edges(data="bandwidth"))
        bandwidth = _UNLIMITED if is_limited else None
        super().__init__(script.graph, self._at(0, _IDLING), bandwidth=bandwidth, **options)
        self._uncounted = {self.name(host) for host in script.stand_ins.values()}
        self._talks = [self._conversation(flow, "udp", "tcp") for flow in script.flows]
        for flow, talk in zip(script.flows, self._talks, strict=True):
            if talk is None:
                raise InputError(
                    f"no UDP or TCP between {flow.src} ({self.ip(flow.src)}) and {flow.dst} "
                    f"({self.ip(flow.dst)}) would take the chain {flow.chain}; give each chain a "
                    "match of its own, and the workload's flows a column `chain` that agrees"
                )
        self.player = Player(self._network)
        self.counted: list[int] = []
        self.changes: list[Change] = []

    def play(self, first: Placement) -> None:
        if first:  # a controller makes its own before it knows of any host
            named = records({slot: self.name(switch) for slot, switch in first.items()})
            if failure := self.request("PUT", "/placement", {"placement": named})["failure"]:
                raise UnavailableError(f"the first placement failed: {failure}")
            self.request("DELETE", "/pins")
        self._seen = max((each["id"] for each in self._decisions()), default=0)
        self.changes.append(Change(0.0, self._placement(self.request("GET", "/placement")), 0, 0.0))
        asyncio.run(self._play())
        self._note_decisions()

    async def _play(self) -> None:
        script, player = self._script, self.player
        self._began, self._epoch = time.monotonic(), time.time()
        before, start = link_bytes(self._network, self._uncounted), self._began
        # Events and requests block, so they go on beside the traffic, one after another.
        steps: asyncio.Queue[int | None] = asyncio.Queue()
        director = asyncio.create_task(self._direct(steps))
        async with player:
            for step in progress.steps(range(len(script.rates))):
                steps.put_nowait(step)
                await self._send(step, start, director)
                start += script.seconds
                await _until(start, director)
                async with self._rewiring:
                    now = link_bytes(self._network, self._uncounted)
                self.counted.append(now - before)
                before = now
            steps.put_nowait(None)
            deadline = time.monotonic() + stretched(LAST_PACKET_WAIT)
            while player.sent - player.arrived and time.monotonic() < deadline:
                await asyncio.sleep(0.05)
            await director

    async def _send(self, step: int, start: float, director: "asyncio.Task[None]") -> None:
        script, seconds = self._script, self._script.seconds
        counts = frame_counts(script.rates[step] * seconds)
        transfer = next(self._transfers(counts), None)
        if transfer:  # it takes the place of some of its flow's frames
            counts[transfer[0]] -= TRANSFER_FRAMES
        flows, timed_at = interleaved(counts).tolist(), 0.0
        for number, flow in enumerate(flows):
            due = seconds * (number + 0.5) / len(flows)
            await _until(start + due, director)
            if timed := due >= timed_at:
                timed_at = due + _TIMED_EVERY
            self.player.send(self._talks[flow], script.flows[flow].reply, step, timed)
            if transfer and number == len(flows) // 2:
                self.player.transfer(transfer[1], step)
        if time.monotonic() - start > 1.1 * seconds + stretched(1):
            raise UnavailableError(
                f"this machine could not send step {step} in its {seconds:g} s; lower --peak"
            )

    def _transfers(self, counts: Indices) -> Iterator[tuple[int, Conversation]]:
        """The flows whose chain would take a new TCP connection, the heaviest first."""
        for number in np.argsort(-counts, kind="stable").tolist():
            if counts[number] <= TRANSFER_FRAMES:
                return
            flow = self._script.flows[number]
            talk = None if flow.reply else self._conversation(flow, "tcp")
            if talk and not talk.header.src_port:
                yield number, talk

    def _conversation(self, flow: PlayedFlow, *protocols: str) -> Any:
        client, server = (flow.dst, flow.src) if flow.reply else (flow.src, flow.dst)
        chains = self._script.config.chains
        header = header_for(chains, flow.chain, self.ip(client), self.ip(server), protocols)
        return header and Conversation(self.name(client), self.name(server), header)

    async def _direct(self, steps: "asyncio.Queue[int | None]") -> None:
        self._rewiring = asyncio.Lock()  # a port that is being moved has no counter to read
        configs = self._script.configs
        while (step := await steps.get()) is not None:
            for event in self._script.events_at(step):
                async with self._rewiring:
                    await asyncio.to_thread(self._apply, event)
            if not step:
                await asyncio.sleep(self._began + _START - time.monotonic())
                # The period first: a review that waits behind this reload is not the policy's.
                holding = self._planner.model_copy(update={"policy": "never"})
                await asyncio.to_thread(self._reload, self._at(step, holding))
            if not step or configs[step] != configs[step - 1]:
                await asyncio.to_thread(self._reload, self._at(step, self._planner))
            await asyncio.to_thread(self._note_decisions)

    def _apply(self, event: Event) -> None:
        subject, _, verb = event.kind.partition("-")
        if subject == "link":
            self.set_link(event.name, event.to, up=verb == "returns")
        elif subject == "switch":
            self.set_switch(event.name, up=verb == "returns")
        elif subject == "host":
            self._network.move_host(self.name(event.name), self.name(event.to))
            with suppress(OSError):  # its new switch may be down
                self._network.announce([self.name(event.name)])

    def _at(self, step: int, planner: PlannerConfig) -> Config:
        config = self._script.with_links(self._script.configs[step])
        return config.model_copy(update={"planner": planner, "record": None})

    def _reload(self, config: Config) -> None:
        seen = len(self.log)
        self._controller.reconfigure(json.dumps(self._keys_of(config)))
        said = wait_until(
            lambda: re.search(r"reload(ed| refused).*", self.log[seen:]), "the controller to reload"
        )
        if said[1] != "ed":
            raise InputError(f"the controller's {said[0]}")

    def _placement(self, answer: dict[str, Any]) -> Placement:
        return {
            Slot(each["chain"], each["replica"], each["vnf"]): self._names.own[each["switch"]]
            for each in answer["placement"]
        }

    def _decisions(self) -> list[dict[str, Any]]:
        return list(reversed(self.request("GET", "/decisions")["decisions"]))

    def _note_decisions(self) -> None:
        for event in self.request("GET", "/events")["events"]:
            # The run would otherwise pass for one of a policy that chose to stay.
            if (event["kind"], event["transition"]) == ("planner", "began"):
                raise PluginError(event["message"])
        for each in self._decisions():
            if each["id"] > self._seen and each["action"] != "hold" and not each["failure"]:
                placement = self._placement(each)
                at = each["time"] - self._epoch
                self.changes.append(
                    Change(at, placement, len(each["moves"]), each["migration_cost"])
                )
            self._seen = max(self._seen, each["id"])


async def _until(moment: float, director: "asyncio.Task[None]") -> None:
    await asyncio.sleep(max(0.0, moment - time.monotonic()))
    if director.done():
        director.result()  # raises what stopped it
