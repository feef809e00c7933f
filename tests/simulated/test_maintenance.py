"""Draining a switch, judged by the rules that the switches hold."""

import json
import sqlite3
from contextlib import closing

from typer.testing import CliRunner

from ppdc_controller.cli.main import app
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from tests.support.network import MANUAL
from tests.support.simulated_rig import running, tables

CONFIG = MANUAL | {
    "state": "state.db",
    "record": "run.jsonl",
    "chains": [{"vnfs": ["a", "b", "c", "d"]}],
}


def states(rig):
    return {each["switch"]: each["state"] for each in rig.api.get("/status")["drained"]}


def sections(folder):
    with closing(sqlite3.connect(folder / "state.db")) as db:
        return {name for (name,) in db.execute("SELECT section FROM state")}


def test_a_drain_is_whole_or_nothing_and_lasts_until_it_is_released(tmp_path):
    with running(tmp_path, CONFIG) as (rig, network):

        def ppdc(*words):
            return CliRunner().invoke(app, [*words, "--url", rig.api.url]).output

        def refused(name, why, code=400):
            """kubectl leaves a node cordoned when its drain fails."""
            before = rig.state(), states(rig), rig.api.get("/links")["links"], tables(network)
            status, answer = rig.call("PUT", f"/switches/{name}")
            assert status == code and why in answer["error"], answer
            assert (rig.state(), states(rig), tables(network)) == (*before[:2], before[3])
            weights = [link["weight"] for link in rig.api.get("/links")["links"]]
            assert weights == [link["weight"] for link in before[2]]

        rig.move(["s1", "s3", "s4", "s5"])
        refused("s1/drain", "a of chain default is pinned to s1")
        refused("s9/drain", "no switch named 's9'", 404)
        refused("s1/drain?server=true", "no agent has named")
        refused("s1/drain?server=perhaps", "server")
        rig.api.request("DELETE", "/pins")
        assert "maintenance" not in sections(tmp_path)

        assert ppdc("drain", "s1").splitlines() == [
            "Moved a of chain default from s1 to s2.",
            "s1 can be turned off.",
        ]
        assert rig.switches() == ["s2", "s3", "s4", "s5"]
        assert "s1 (drained)" in ppdc("status")
        assert rig.call("PUT", "/switches/s1/drain")[1]["decision"]["action"] == "hold"
        refused("s2/drain", "the only path to s")
        refused("s3/drain", "no room elsewhere for b")
        status, answer = rig.call("POST", "/move", json.dumps({"vnf": "a", "switch": "s1"}))
        assert status == 400 and "s1 is drained" in answer["error"]
        lines = map(json.loads, (tmp_path / "run.jsonl").read_text().splitlines())
        assert [n["id"] for e in lines for n in e.get("nodes", ()) if n.get("drained")][-1] == "s1"

        decisions, spine = rig.api.get("/decisions"), network.switches["s1"]
        network.do(spine.task.cancel)
        wait_until(lambda: states(rig) == {"s1": "off"}, "the switch to be off")
        wait_ready(rig.api)
        assert rig.api.get("/decisions") == decisions
        events = rig.api.get("/events")["events"]
        assert not [each for each in events if each["transition"] == "began"]
        assert [each["place"] for each in events if each["kind"] == "drain"] == ["s1", "s1"]

        rig.kill()
        rig.start()
        wait_ready(rig.api, switches=4)
        assert states(rig) == {"s1": "off"} and not rig.api.get("/status")["alarms"]
        network.connect(spine)
        wait_ready(rig.api, **network.size)
        assert states(rig) == {"s1": "drained"}

        network.do(spine.task.cancel)
        wait_until(lambda: states(rig) == {"s1": "off"}, "the switch to be off")
        assert ppdc("drain", "s1", "--release") == "Released s1.\n"
        rig.warns("switch s1 was released, but is off")
        assert ppdc("drain", "s1", "--release") == "s1 is not drained.\n"
        assert not states(rig) and "maintenance" not in sections(tmp_path)
