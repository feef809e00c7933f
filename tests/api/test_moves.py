"""Moving one VNF, and carrying out a preview."""

import json
import os
import subprocess

import pytest

from tests.support.network import PPDC

HOME = ["s1", "s2", "s3"]


@pytest.fixture(autouse=True)
def at_home(rig):
    rig.call("DELETE", "/chains/web")
    rig.move(HOME)
    rig.api.request("DELETE", "/pins")


def post(rig, path, **body):
    return rig.call("POST", path, json.dumps(body))


def test_the_command_prices_a_move_and_then_makes_it(rig):
    command = [PPDC, "move", "f2", "s5", "--url", rig.api.url]
    environment = os.environ | {"PPDC_TOKEN": " pasted with its line\n"}
    shown = subprocess.check_output([*command, "--dry-run"], text=True, env=environment)
    assert "Migration cost" in shown and "from s2" in shown
    assert rig.switches() == HOME and not rig.api.get("/status")["pinned"]
    subprocess.check_output(command)
    assert rig.switches() == ["s1", "s5", "s3"] and rig.api.get("/status")["pinned"]


@pytest.mark.parametrize(
    ("body", "code", "why"),
    [
        ({"vnf": "f9", "switch": "s4"}, 404, "there are: f1"),
        ({"vnf": "f1", "switch": "s4", "replica": 1}, 404, "replica 0"),
        ({"vnf": "f1", "switch": "s99"}, 400, "unknown switch"),
        ({"vnf": "f1", "switch": "10.0.0.1"}, 400, "is a host"),
        ({"vnf": "f1", "switch": "s2"}, 400, "f1 cannot move to s2"),
    ],
)
def test_a_refusal_says_why(rig, body, code, why):
    status, answer = post(rig, "/move", **body)
    assert status == code and why in answer["error"]
    assert rig.switches() == HOME and not rig.api.get("/status")["pinned"]


def add_chain(rig):
    rig.api.request("PUT", "/chains/web", {"match": {"protocol": "udp"}, "vnfs": ["f1"]})


def test_a_name_in_two_chains_needs_its_chain(rig):
    add_chain(rig)
    [free] = {"s4", "s5"} - set(rig.switches("web"))
    assert "several" in post(rig, "/move", vnf="f1", switch=free)[1]["error"]
    assert post(rig, "/move", vnf="f1", switch=free, chain="web")[0] == 200
    assert (rig.switches(), rig.switches("web")) == (HOME, [free])


@pytest.mark.parametrize(
    ("change", "why"),
    [
        (add_chain, "configuration"),
        (lambda rig: rig.move(["s1", "s2", "s5"]), "VNFs have moved"),
        (lambda rig: rig.move(HOME), "pins"),
    ],
)
def test_a_preview_that_is_out_of_date_changes_nothing(rig, change, why):
    name = post(rig, "/move", vnf="f1", switch="s4", dry_run=True)[1]["preview"]
    change(rig)
    before = rig.state()
    status, answer = post(rig, f"/previews/{name}")
    assert status == 409 and why in answer["error"]
    assert rig.state() == before


def test_a_preview_is_carried_out_once(rig):
    names = [
        post(rig, "/move", vnf="f1", switch=s, dry_run=True)[1]["preview"] for s in ("s4", "s5")
    ]
    assert [post(rig, f"/previews/{names[0]}")[0] for _ in range(2)] == [200, 409]
    assert rig.switches() == ["s4", "s2", "s3"]
