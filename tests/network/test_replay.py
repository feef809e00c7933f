"""`ppdc replay` on real switches."""

import csv
import json
import signal
import subprocess
import time
from itertools import pairwise

import networkx as nx
import pytest

from ppdc_controller.lab.system import interfaces
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import PPDC

SECONDS = 1.5
# The load shifts to another leaf. The flow within h3 never reaches a link.
STEPS = [[("h1", "h2", 2), ("h3", "h3", 50)], *[[("h5", "h6", 9), ("h2", "h3", 1)]] * 2]


def test_links_carry_what_the_model_predicts_while_the_chain_follows(tmp_path):
    rows = [f"{i},{a},{b},{rate}\n" for i, flows in enumerate(STEPS) for a, b, rate in flows]
    (tmp_path / "series.csv").write_text("step,src,dst,rate\n" + "".join(rows))
    command = "replay --topology leafspine:2,3,2 --workload series.csv --vnfs 1 --mu 0 --json"
    command = [PPDC, *command.split(), f"--seconds={SECONDS}", "--peak=300000"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    steps = json.loads(done.stdout)["steps"]

    hops = dict(nx.shortest_path_length(leaf_spine(2, 3, 2)))
    for step, flows in zip(steps, STEPS, strict=True):
        expected = sum(
            rate * 30_000 * SECONDS * hops[u][v]
            for a, b, rate in flows
            if a != b
            for u, v in pairwise([a, *step["switches"], b])
        )
        assert step["predicted"] == pytest.approx(expected)
        assert step["counted"] == pytest.approx(expected, rel=0.1)
        assert step["sent"] > step["lost"] == 0
    assert len({tuple(step["switches"]) for step in steps}) > 1


CONFIG = """
planner: {period: 1s, mu: 0}
switches: {capacity: 2}
chains:
  - name: web
    match: {protocol: tcp, dst_port: 443}
    symmetric: true
    vnfs: [{name: fw, type: firewall}]
  - {name: rest, match: {protocol: udp}, vnfs: [tap]}
"""
FLOWS = [("h1", "h2", 150_000), ("h5", "h6", 90_000)]  # dealt to the chains in turn


def test_an_experiment_on_real_vnfs_keeps_its_finished_run_when_interrupted(tmp_path):
    rows = [f"{step},{','.join(map(str, flow))}\n" for step in range(8) for flow in FLOWS]
    (tmp_path / "w.csv").write_text("step,src,dst,rate\n" + "".join(rows))
    (tmp_path / "e.csv").write_text("step,event,name,to\n1,chain-arrives,rest,\n")
    (tmp_path / "c.yaml").write_text(CONFIG)
    command = "replay --topology leafspine:2,3,2 --workload w.csv --config c.yaml --events e.csv"
    command += " --policy latest --policy never --out out --json"
    before = interfaces()
    with subprocess.Popen([PPDC, *command.split()], cwd=tmp_path, stdout=subprocess.PIPE) as run:
        for is_there in (True, False, True):
            while ("s1" in interfaces()) != is_there:
                assert run.poll() is None
                time.sleep(0.05)
        run.send_signal(signal.SIGTERM)
        results = json.loads(run.communicate(timeout=60)[0])
    assert run.returncode == 143 and list(results) == ["latest"] and interfaces() == before
    with (tmp_path / "out" / "replay.csv").open() as file:
        assert [row["policy"] for row in csv.DictReader(file)] == ["latest"] * 8

    # In the end each VNF is on its hosts' leaf, so every frame crosses two links.
    latest, graph = results["latest"], leaf_spine(2, 3, 2)
    places = {each["vnf"]: each["switch"] for each in latest["placements"][-1]}
    assert places == {"fw": next(iter(graph["h1"])), "tap": next(iter(graph["h5"]))}
    assert latest["communication"][-1] == pytest.approx(2 * 240_000)
    assert latest["link_bytes"][-1] == pytest.approx(2 * 240_000, rel=0.15)  # TCP's ACKs too
    assert latest["sent"] == [99, *[159] * 7] and latest["lost"][-1] == 0
    assert latest["rtt_ms"][-1] > 0 and latest["tcp_ms"][-1] > 0 and sum(latest["moves"])
