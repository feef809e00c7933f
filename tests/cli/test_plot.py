"""`ppdc plan --plot`, and progress on a terminal."""

import os
import pty
import subprocess
import sys
from contextlib import suppress

import networkx as nx
import numpy as np
import pytest

import ppdc_controller
from ppdc_controller.model.errors import InputError
from ppdc_controller.study import plan_plot
from tests.support.network import PPDC


def test_the_picture_has_the_loads_the_vnfs_and_the_moves_on_their_coordinates(
    monkeypatch, tmp_path
):
    graph = nx.path_graph(["a", "$b", "c", "d"])
    nx.set_node_attributes(graph, {"a": (0, 50), "c": (4, 52), "d": (9, 51)}, "pos")
    drawings = []
    monkeypatch.setattr(plan_plot, "save", lambda drawing, _: drawings.append(drawing))
    flows = [("c", "d", 100), ("$b", "d", 25)]
    ppdc_controller.plan(graph, flows, vnfs=["fw"], current=["a"], mu=1, plot=tmp_path / "p.png")
    axes = drawings[0].axes[0]
    links = axes.collections[0]
    widths = {
        tuple(map(tuple, ends)): width
        for ends, width in zip(links.get_segments(), links.get_linewidths(), strict=True)
    }
    expected = {((0, 50), (2, 51)): 0, ((2, 51), (4, 52)): 0.2, ((4, 52), (9, 51)): 1}
    assert {ends: np.round((width - 0.7) / 5, 6) for ends, width in widths.items()} == expected
    assert [text.xy for text in axes.texts if text.get_text() == "fw on c"] == [(4, 52)]
    assert [(t.xyann, t.xy) for t in axes.texts if t.arrow_patch] == [((0, 50), (4, 52))]


def test_no_label_hides_a_vnf_or_another_label(monkeypatch, tmp_path):
    graph = nx.path_graph(7)
    places = [(0, 40), (10, 50), (10.3, 50), (10.6, 50), (10.6, 50.1), (10.3, 50.1), (20, 60)]
    nx.set_node_attributes(graph, dict(enumerate(places)), "pos")
    drawings = []
    monkeypatch.setattr(plan_plot, "save", lambda drawing, _: drawings.append(drawing))
    ppdc_controller.plan(graph, [(1, 5, 1)], vnfs=5, plot=tmp_path / "p.png")
    drawings[0].draw_without_rendering()
    axes = drawings[0].axes[0]
    boxes = [text.get_window_extent() for text in axes.texts if " on " in text.get_text()]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 5
    assert not any(box.count_contains(axes.transData.transform(places[1:6])) for box in boxes)


@pytest.mark.parametrize("topology", ["fattree:4", "linear:1"])
def test_the_command_draws_a_network_without_coordinates(tmp_path, topology):
    (tmp_path / "flows.csv").write_text("src,dst,rate\nh1,h1,5\n")
    command = [PPDC, "plan", f"--topology={topology}", "--flows=flows.csv", "--vnfs=1"]
    done = subprocess.run([*command, "--plot=p.svg"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "proved optimal" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize(("name", "cause"), [("p.txt", "must end in"), ("no/p.png", "no folder")])
def test_a_picture_that_cannot_be_written_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        ppdc_controller.plan(nx.path_graph(2), [(0, 1, 1)], vnfs=1, plot=tmp_path / name)


SLOW = """
import sys
import networkx as nx
import ppdc_controller
from ppdc_controller.study import progress

def waits(flows, switches):
    sys.stdin.read(1)
    return switches

with progress.shown():
    ppdc_controller.simulate(nx.path_graph(3), "hot-spot:steps=4", [waits], vnfs=1)
"""


def test_a_long_simulation_shows_its_step_on_a_terminal():
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm"}
    command = ["timeout", "60", sys.executable, "-c", SLOW]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=theirs, env=environment) as run:
        os.close(theirs)
        seen = b""
        with suppress(OSError):
            while b" of 4, " not in seen:
                seen += os.read(ours, 4096)
    assert b"waits, policy 1 of 1" in seen and b" of 4, " in seen
    assert run.returncode == 0


def test_a_pdf_has_no_type_3_font(tmp_path):
    ppdc_controller.plan(nx.path_graph(2), [(0, 1, 1)], vnfs=1, plot=tmp_path / "p.pdf")
    pdf = (tmp_path / "p.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
