"""What the REST interface refuses, and what it leaves alone."""

import pytest

from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import Controller, steering, wipe


@pytest.fixture(scope="module")
def lab():
    with EmulatedNetwork(leaf_spine(2, 3, 2)) as lab:
        yield lab


def test_a_bad_request_names_its_cause_and_changes_nothing(lab, control):
    controller = control()
    api, home = controller.api, controller.switches()
    before = steering(lab)
    with pytest.raises(InputError, match="s99"):
        controller.move(["s1", "s2", "s99"])
    with pytest.raises(InputError, match="s1"):
        controller.move(["s1", "s2", "s1"])
    with pytest.raises(InputError, match="no switch for f2"):
        api.request("PUT", "/placement", {"placement": [{"vnf": "f1", "switch": "s1"}]})
    with pytest.raises(InputError, match="did you mean 'dry_run'"):
        api.request("POST", "/replan", {"dryrun": True})
    with pytest.raises(InputError, match="unknown host"):
        api.get("/trace", src=lab.ip("h1"), dst="10.9.9.9")
    assert controller.switches() == home
    assert not api.get("/status")["pinned"]
    assert steering(lab) == before


def test_pins_hold_until_removed_and_a_dry_run_moves_nothing(lab, control):
    controller = control()
    api, scattered = controller.api, ["s4", "s3", "s5"]
    controller.move(scattered)
    lab.net["h1"].cmd(f"ping -c1 {lab.ip('h2')}")
    wait_until(lambda: len(controller.rates()) == 2, "a single ping to be counted")
    held = api.request("POST", "/replan", {"mu": 0})
    assert (held["action"], held["moves"]) == ("hold", [])
    assert "pinned" in held["reason"]

    api.request("DELETE", "/pins")
    preview = api.request("POST", "/replan", {"mu": 0, "dry_run": True})
    assert preview["action"] == "migrate"
    assert controller.switches() == scattered
    assert api.get("/decisions")["decisions"][0]["id"] == held["id"]
    assert api.request("POST", "/replan", {"mu": 0})["action"] == "migrate"
    assert controller.switches() != scattered


def test_a_chain_that_does_not_fit_drops_traffic_and_says_why(lab, tmp_path):
    wipe(lab)
    config = {"chains": [{"vnfs": [f"f{j}" for j in range(6)]}]}
    with Controller(tmp_path, config) as controller:

        def knows_everything():
            lab.announce()  # switches reconnect at their own pace, and lose what comes earlier
            return controller.api.get("/status").items() >= {"hosts": 6, **lab.size}.items()

        wait_until(lambda: "room for only 5" in controller.log, "the refusal")
        wait_until(knows_everything, "the fabric and its hosts")
        status = controller.api.get("/status")
        assert not status["ready"]
        assert "6" in status["reason"]
        assert " 0 received" in lab.net["h1"].cmd(f"ping -c3 -i0.2 -W0.5 {lab.ip('h2')}")
        with pytest.raises((InputError, UnavailableError), match="6"):
            controller.api.request("POST", "/replan")
