"""The client commands against a real controller, `check-config` and `doctor`."""

import json
import os
import subprocess
import sys

import pytest

from ppdc_controller.lab.controller import free_ports
from ppdc_controller.lab.system import wait_until
from tests.support.network import PPDC
from tests.support.simulated_rig import running


def ppdc(*arguments, status=0, **environment):
    done = subprocess.run(
        [PPDC, *map(str, arguments)], capture_output=True, text=True, env=os.environ | environment
    )
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    return done.stderr if status == 2 else done.stdout


def test_status_flows_trace_and_replan(tmp_path):
    with running(tmp_path) as (rig, network):
        url = {"PPDC_URL": rig.api.url}
        assert "No traffic" in ppdc("flows", **url)
        rig.move(["s3", "s4", "s1"])
        rig.api.request("DELETE", "/pins")
        network.start_flows([("h5", "h6")])
        wait_until(rig.rates, "the flow")
        assert json.loads(ppdc("status", "--json", **url))["hosts"] == 6
        assert "default 0 f2 s4" in " ".join(ppdc("status", **url).split())
        assert "10.0.0.5 10.0.0.6 default" in " ".join(ppdc("flows", **url).split())
        assert "s4[f2] s1[f3] s5 10.0.0.6" in ppdc("trace", "10.0.0.5", "10.0.0.6", **url)
        assert "unknown host" in ppdc("trace", "10.0.0.5", "10.9.9.9", status=2, **url)

        for route in ("topology", "flows"):
            (tmp_path / f"{route}.json").write_text(rig.page(f"/api/v1/{route}"))
        files = f"--topology={tmp_path}/topology.json", f"--flows={tmp_path}/flows.json"
        offline = json.loads(ppdc("plan", *files, "--vnfs=3", "--json"))
        assert "s5" in [record["switch"] for record in offline["placement"]]

        assert "Would migrate" in " ".join(ppdc("replan", "--dry-run", "--mu=0", **url).split())
        assert rig.switches() == ["s3", "s4", "s1"]
        decision = json.loads(ppdc("replan", "--mu=0", "--json", **url))
        assert (
            rig.switches()
            == [record["switch"] for record in decision["placement"]]
            != ["s3", "s4", "s1"]
        )


def test_with_no_controller_the_message_names_the_address():
    url = f"http://127.0.0.1:{free_ports(1)[0]}"
    assert f"no controller answers at {url}" in ppdc("status", "--url", url, status=2)


@pytest.mark.parametrize(
    ("text", "status", "message"),
    [
        ("chains:\n- {name: a, vnfs: [x]}\n- {name: b, vnfs: [y]}\n", 0, "b can never match"),
        ("planner:\n  period: 5s\n  horizn: 1m\n", 2, "c.yaml:3: planner.horizn: unknown key; did"),
        ("chains:\n- vnfs: [{name: fw, type: firewall}]\n", 2, "needs the key `agent`"),
    ],
)
def test_check_config_on_files_saved_on_windows(tmp_path, text, status, message):
    (file := tmp_path / "c.yaml").write_text(text, encoding="utf-16", newline="\r\n")
    assert message in ppdc("check-config", file, status=status)


def test_doctor_names_what_is_missing():
    checks = json.loads(ppdc("doctor", "--json", status=1, PATH="/nonexistent"))["checks"]
    [packages] = [check for check in checks if check["check"] == "packages"]
    assert packages["result"] == "FAIL"
    assert "mininet" in packages["detail"]


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "ppdc_controller.cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "check-config" in done.stdout
    assert not loaded & {"numpy", "networkx", "pydantic", "eventlet", "matplotlib", "mininet"}
