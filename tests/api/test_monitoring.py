"""Metrics, health, the OpenAPI description and JSON logs, judged by outside tools."""

import json
import subprocess
import sys
from pathlib import Path

from ppdc_controller.lab.controller import MANAGER
from ppdc_controller.lab.system import wait_until
from tests.support.browser import require_program
from tests.support.simulated_rig import running


def test_metrics_pass_promtool_and_the_log_is_json(tmp_path):
    with running(tmp_path, manager=(*MANAGER, "--ppdc-log-format=json")) as (rig, network):
        network.start_flows([("h1", "h3"), ("h2", "h5")])  # 1,000 bytes a second each
        rate = 'ppdc_chain_rate_bytes_per_second{chain="default"}'
        rig.move(["s5", "s4", "s3"])
        wait_until(lambda: 1800 < rig.metrics()[rate] < 2200, "the rate")
        metrics = rig.metrics()
        promtool = [require_program("promtool"), "check", "metrics"]
        check = subprocess.run(promtool, input=rig.page("/metrics"), capture_output=True, text=True)
        assert json.loads(rig.page("/healthz")) == {"alive": True, "ready": True}
    assert check.returncode == 0, check.stderr
    assert all(name.startswith("ppdc_") for name in metrics)
    assert metrics["ppdc_communication_cost"] > 4 * metrics[rate]
    assert (metrics["ppdc_hosts"], metrics["ppdc_migration_duration_seconds_count"]) == (6, 1)
    lines = [json.loads(line) for line in rig.log.splitlines()]
    assert [line["decision"]["action"] for line in lines if "decision" in line] == [
        "place",
        "migrate",
    ]


def test_schemathesis_finds_no_error_and_no_mismatch(tmp_path):
    with running(tmp_path) as (rig, _):
        command = [
            str(Path(sys.executable).with_name("schemathesis")),
            *("run", f"{rig.api.url}/openapi.json", "--seed=1", "--max-examples=15"),
            *("--generation-database=none", "--phases=examples,fuzzing", "--no-color"),
            "--suppress-health-check=all",
            "--checks=all",
            # No schema can say which switches and hosts exist, so valid shapes may get a 400.
            "--exclude-checks=positive_data_acceptance",
        ]
        operations = sum(map(len, json.loads(rig.page("/openapi.json"))["paths"].values()))
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr
    assert f"Tested: {operations}" in run.stdout
