"""Users' code that fails in any way leaves the network as it was, and repairs go on without it."""

import os
import subprocess
from pathlib import Path

import pytest

from ppdc_controller.lab.controller import MANAGER, free_ports, wait_ready
from ppdc_controller.lab.system import wait_until
from tests.support.plugins import SOURCE, UsersFile, descendants, is_running, planner_alarms
from tests.support.simulated_rig import running, tables


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    file = UsersFile(tmp_path_factory.mktemp("café"))
    file.order("throw")
    planner = {"algorithm": file.algorithm, "policy": file.policy, "memory_limit": "300MB"}
    # No hang ends by itself while these tests run.
    config = {"planner": {**planner, "period": "100ms", "time_limit": "10min"}}
    with running(tmp_path_factory.mktemp("planner"), config) as (rig, network):
        yield rig, network, file, rig.api.get("/decisions")["decisions"][-1]


@pytest.fixture
def world(shared):
    rig, network, file, _ = shared
    file.order()
    assert rig.reload(rig.config).startswith("reloaded")
    wait_until(lambda: not planner_alarms(rig), "the alarm to end")
    return rig, network, file


def test_the_first_placement_falls_back_to_the_built_in_search(shared):
    first = shared[3]
    assert (first["action"], first["algorithm"]) == ("place", "exact")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("throw", "ZeroDivisionError"),
        ("eat", "MemoryError"),
        ("exit", "ended its process with status 3"),
        ("crash", "Segmentation fault"),
    ],
)
def test_a_fault_changes_nothing_and_one_alarm_has_its_line(world, fault, words):
    rig, network, file = world
    before = rig.state(), tables(network)
    file.order(fault)
    [alarm] = wait_until(lambda: planner_alarms(rig), "the alarm")
    assert file.line_of(fault) in alarm["message"] and words in alarm["message"]
    assert (rig.state(), tables(network)) == before
    file.order()
    wait_until(lambda: not planner_alarms(rig), "the alarm to end")


def test_a_replan_runs_the_algorithm_and_gets_its_error(world):
    rig, network, file = world
    network.start_flows([tuple(network.hosts)[:2]])
    wait_until(rig.rates, "traffic, without which nothing is searched for")
    rig.move(rig.switches())
    file.order("throw")
    assert rig.call("POST", "/replan")[0] == 200 and not planner_alarms(rig)  # pinned
    rig.call("DELETE", "/pins")
    status, answer = rig.call("POST", "/replan")
    assert status == 503 and file.line_of("throw") in answer["error"]
    assert rig.call("POST", "/replan", '{"algorithm": "exact"}')[0] == 200
    assert rig.call("POST", "/replan", f'{{"algorithm": "{file.algorithm}"}}')[0] in (400, 422)
    file.order()
    assert rig.api.request("POST", "/replan", {})["algorithm"] == "mine.py:obedient"
    wait_until(lambda: not planner_alarms(rig), "the alarm to end")


def test_the_controller_checks_an_answer_that_got_past_the_workers_check(world):
    rig, network, file = world
    before = rig.switches(), tables(network)
    file.order("cheat")
    rig.says("gave a placement that is not allowed: .* cannot share the switch s1")
    assert (rig.switches(), tables(network)) == before


def test_a_reload_reads_the_file_again_and_keeps_the_old_code_if_that_fails(world):
    rig, _, file = world
    file.path.write_text("\nimport no_such_module\n")
    assert f"{file.path}:2:" in rig.reload(rig.config)
    file.order("throw")
    wait_until(lambda: planner_alarms(rig), "the old code to run")
    file.path.write_text(SOURCE.replace("1 / 0", "print('the new code'); return None"))
    assert rig.reload(rig.config).startswith("reloaded")
    rig.says("the new code")
    file.path.write_text(SOURCE)
    misnamed = {"planner": {"policy": f"{file.path}:Absent"}}
    assert "Absent" in rig.reload(misnamed)
    wait_until(lambda: len(descendants(rig.process.pid)) == 3, "a template and two workers")


def test_workers_hold_none_of_the_controllers_files(world):
    def files(pid):
        return {os.readlink(each) for each in Path(f"/proc/{pid}/fd").iterdir()}

    rig = world[0]
    pids = lambda: descendants(rig.process.pid)  # noqa: E731
    wait_until(lambda: len(pids()) == 3, "the last worker to be gone")
    own = wait_until(lambda: _unless_closed(files, rig.process.pid), "a still moment")
    for pid in pids():
        assert files(pid) & own <= {os.devnull, str(rig.directory / "controller.log")}


def _unless_closed(read, pid):
    try:
        return read(pid)
    except FileNotFoundError:
        return None


def test_a_repair_does_not_wait_for_a_hung_review_and_no_worker_outlives_a_kill(world):
    rig, network, file = world
    file.order("loop")
    wait_until(lambda: file.was_asked("loop"), "the policy to hang")
    lost = rig.switches()[0]
    network.do(network.switches[lost].task.cancel)
    rig.says(f"lost its switch {lost}")
    wait_ready(rig.api)
    assert lost not in rig.switches()
    assert rig.api.get("/decisions")["decisions"][0]["algorithm"] == "exact"
    workers = descendants(rig.process.pid)
    assert len(workers) == 3
    rig.kill()
    wait_until(lambda: not any(map(is_running, workers)), "the workers to end")


def test_a_bad_name_is_a_refused_start(tmp_path):
    file = UsersFile(tmp_path)
    (tmp_path / "ppdc.yaml").write_text("planner: {algorithm: 'mine.py:absent'}")
    ports = map(str, free_ports(2))
    flags = "--ofp-tcp-listen-port", next(ports), "--wsapi-port", next(ports)
    command = *MANAGER, "ppdc_controller", f"--ppdc-config={tmp_path}/ppdc.yaml", *flags
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert str(file.path) in done.stderr and "absent" in done.stderr
