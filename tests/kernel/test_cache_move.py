"""A cache moves on the kernel datapath, between hosts whose offloads are on."""

from tests.support.agent_rig import A6, B6, A
from tests.support.caches import browse, drained, move, serve, steer
from tests.support.web import content


def test_a_download_survives_a_move_and_its_object_follows(rig, agent, stack):
    ports = {"old": agent.run("old", type="cache")}
    steer(rig, ports["old"])
    with serve(rig, stack) as origin, serve(rig, stack, B6) as origin6:
        with browse(rig, stack, B6) as browser:
            assert browser.get("/early") == "MISS"
        download = browse(rig, stack).begin("/slow?size=300000")
        assert move(rig, agent, ports, "new", "old") > 1000
        origin.released.set()
        assert download.read() == content(300_000)
    assert [each.requests[0][0] for each in (origin, origin6)] == [A, A6]
    drained(agent, "old")
    assert agent.finish("old", "new") > 300_000
    steer(rig, ports["new"])
    assert browse(rig, stack).get("/slow", 300_000) == browse(rig, stack, B6).get("/early") == "HIT"
