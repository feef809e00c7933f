"""The routes about instances, where every VNF is a waypoint."""


def test_the_overview_lists_each_placed_vnf(rig):
    listed = rig.api.get("/overview")["vnfs"]
    placed = rig.api.get("/placement")["placement"]
    assert placed
    assert [{key: each[key] for key in placed[0]} for each in listed] == placed
    assert {(e["type"], e["healthy"], e["restarts"]) for e in listed} == {("waypoint", True, 0)}
