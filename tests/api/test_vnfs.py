"""The routes about instances, where every VNF is a waypoint."""

import pytest


def test_the_overview_lists_each_placed_vnf(rig):
    listed = rig.api.get("/overview")["vnfs"]
    placed = rig.api.get("/placement")["placement"]
    assert placed
    assert [{key: each[key] for key in placed[0]} for each in listed] == placed
    assert {(e["type"], e["healthy"], e["restarts"]) for e in listed} == {("waypoint", True, 0)}


def test_a_waypoint_has_no_server_and_no_counts(rig):
    first = rig.api.get("/vnfs")["vnfs"][0]
    assert first["healthy"] and not first["pinned"]
    assert first["server"] is first["packets_in"] is first["counters_error"] is None


@pytest.mark.parametrize(
    ("path", "status", "why"),
    [
        ("f1/log", 400, "f1 is a waypoint"),
        ("f9/log", 404, "there is no VNF 'f9'; there are f1 (chain default)"),
        ("f1/log?replica=4", 404, "in replica 4"),
        ("f1/log?chain=%1b", 404, r"in chain '\x1b'"),
        ("f1/log?replica=x", 400, "replica"),
    ],
)
def test_a_log_that_cannot_exist_is_refused(rig, path, status, why):
    code, answer = rig.call("GET", f"/vnfs/{path}")
    assert code == status and why in answer["error"]
