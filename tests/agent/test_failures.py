"""What a user is told when a tool or the kernel refuses."""

import os
import shutil
import signal
import subprocess

import pytest

from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.agent.system import run
from ppdc_controller.lab.machine import examine
from ppdc_controller.lab.system import interfaces
from ppdc_controller.model.errors import UnavailableError
from tests.support.network import require_private_network


@pytest.fixture(autouse=True)
def private_network():
    require_private_network()


@pytest.mark.parametrize(
    ("command", "stdin", "message"),
    [
        (
            "nft -f -",
            "".join(f"add rule ip absent chain{n} accept\n" for n in range(30)),
            r"nft failed: .*No such file or directory, in `add rule ip absent chain0 accept`",
        ),
        ("ip -force -batch -", "link set one up\nlink set two up\n", r'ip failed: .* "one"'),
        ("sh", "echo Warning: old >&2; echo broken >&2; exit 1", "sh failed: broken"),
        ("sh", "seq -s, 1000; exit 1", r"sh failed: [\d,]{200}\.\.\."),
        ("false", "", "false failed: exit status 1"),
    ],
    ids=["nft", "ip", "warning", "long", "silent"],
)
def test_a_failed_tool_gives_its_first_cause_in_one_line(command, stdin, message):
    with pytest.raises(UnavailableError, match=rf"\A{message}\Z"):
        run(*command.split(), stdin=stdin)


def verdict():
    before = interfaces()
    found = next(finding for finding in examine() if finding.check == "VNFs")
    assert interfaces() == before
    return found


def test_doctor_passes_working_instances():
    assert verdict().result == "ok"


def test_doctor_notices_a_firewall_that_starts_but_passes_nothing(tmp_path, monkeypatch):
    real, nft = shutil.which("nft"), tmp_path / "nft"
    nft.write_text(f"""#!/bin/sh
        rules=$(cat)
        case $rules in *firewall*) rules=$(echo "$rules" | sed s/accept/drop/);; esac
        echo "$rules" | {real} "$@"
    """)
    nft.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr("ppdc_controller.agent.runtime.running._PROBE_SECONDS", 0.2)
    _, result, detail = verdict()
    assert result == "FAIL" and "no packet came through" in detail


def test_instances_start_and_die_on_a_python_built_as_conda_builds_it(monkeypatch, tmp_path):
    monkeypatch.delattr(os, "pidfd_open", raising=False)
    monkeypatch.delattr(signal, "pidfd_send_signal", raising=False)
    sandbox = Sandbox.create(["sleep", "60"], {}, tmp_path / "log")
    sandbox.release()
    assert not sandbox.ended()
    sandbox.kill()
    assert sandbox.ended() and not os.path.exists(f"/proc/{sandbox.pid}")
    sandbox.kill()  # which is no error
    with pytest.raises(ProcessLookupError):
        Sandbox(sandbox.pid)


def test_a_process_is_gone_though_its_children_still_use_its_pid_for_their_group():
    parent = subprocess.Popen(["sh", "-c", "sleep 60 &"], start_new_session=True)
    parent.wait()
    try:
        with pytest.raises(ProcessLookupError):
            Sandbox(parent.pid)
    finally:
        os.killpg(parent.pid, signal.SIGKILL)
