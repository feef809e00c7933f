"""A real controller's recording. PPDC_REVIEWS=100 makes the run longer."""

import os
import socket
import time

import ppdc_controller as ppdc
from ppdc_controller.lab.system import wait_until
from tests.support.recordings import lines_of, placement_of
from tests.support.simulated_rig import running

REVIEWS = int(os.environ.get("PPDC_REVIEWS", "25"))


def shift_traffic(network):
    """Each leaf in turn has a burst between its two hosts, ten times the one before."""
    hosts, began = list(network.hosts), time.monotonic()
    pairs = list(zip(hosts[::2], hosts[1::2], strict=True))
    turns = {socket.inet_aton(network.ip(src)): turn for turn, (src, _) in enumerate(pairs)}

    def mean_rate(src, _):
        age = time.monotonic() - began
        bursts = range(turns[src], min(int(age / 2) + 1, 10), len(pairs))
        return sum(1e6 * 10**n * min(2, age - 2 * n) for n in bursts) / age

    for switch in network.switches.values():
        switch.rate = mean_rate
    network.start_flows(pairs)


def test_playing_it_repeats_every_decision(tmp_path):
    path = tmp_path / "run.jsonl"
    planner = {"period": "100ms", "time_limit": "1min", "horizon": "1s", "mu": 1000}
    config = {"record": path.name, "planner": planner, "chains": [{"vnfs": ["fw"]}]}

    def has(reviews):
        busy = [each for each in lines_of(path, "review") if each["flows"]]
        return len(busy) >= reviews and any(r["proposal"]["action"] == "migrate" for r in busy)

    with running(tmp_path, config) as (rig, network):
        shift_traffic(network)
        wait_until(lambda: has(REVIEWS // 2), "reviews and a move", 40)
        rig.move(["s2"])
        rig.call("DELETE", "/pins")
        wait_until(lambda: has(REVIEWS), "the other reviews", 40)
        moves = [each for each in rig.migrations() if each["trigger"] == "period"][::-1]
    reviews = lines_of(path, "review")
    result = ppdc.simulate(None, path, ["history"])["history"]
    assert list(result.placements) == [placement_of(each["proposal"]) for each in reviews]
    moved = [at for at, count in zip(result.placements, result.moves, strict=True) if count]
    assert moves and moved[: len(moves)] == list(map(placement_of, moves))
    print(f"{len(reviews)} reviews, {len(moved)} moves, {result.unproved} unproved")
