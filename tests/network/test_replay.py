"""`ppdc replay` on real switches."""

import json
import subprocess
from itertools import pairwise

import networkx as nx
import pytest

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
