"""Programs that are images, and the end and the CPU limit of any program."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ppdc_controller.agent.runtime.cgroup import cpu_hierarchy
from ppdc_controller.lab.machine import _cpu_limits
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.chain import Vnf
from ppdc_controller.vnf.driver import DriverError
from tests.support.agent_rig import DPID, AgentProcess, leftovers, talks
from tests.support.images import IMAGE, load_image, podman

BRIDGE = """ip link add b type bridge && ip link set $PPDC_INGRESS master b
ip link set $PPDC_EGRESS master b && ip link set b up"""
POLITE = "trap 'echo got TERM; sleep 0.2; echo bye; exit' TERM; echo ready; sleep 600 & wait"
STUBBORN = "trap '' TERM; echo ready; sleep 600"
BOTH = pytest.mark.parametrize("image", [None, IMAGE], ids=["process", "container"])


class Bench(AgentProcess):
    def define(self, script, image=IMAGE, **keys):
        program = {"image": image, "run": script and ["sh", "-c", script], "probe": False, **keys}
        self.options[1].write_text(json.dumps({"programs": {"f": program}}))

    def until_ready(self, instance, **vnf):
        self.run(instance, type="command", **vnf)
        wait_until(lambda: "ready" in self.output(instance), "the program")

    def output(self, instance):
        """Not by `log`, which answers for an earlier instance until this one has printed."""
        (log,) = Path("/run/ppdc").glob(f"*/{instance}/log")
        return log.read_text()


@pytest.fixture(scope="module")
def shared_agent(rig, tmp_path_factory):
    load_image()
    folder = tmp_path_factory.mktemp("containers")
    (folder / "agent.yaml").touch()
    process = Bench(folder / "run/agent.sock", "--config", folder / "agent.yaml")
    yield process
    process.close()
    assert not containers()


def containers():
    return podman("ps", "--all", "--external", "--quiet").split()


def test_a_container_forwards_with_its_files_and_few_capabilities(agent, rig, stack):
    agent.options[1].with_name("my rules").write_text("from the host\n")
    script = f"""{BRIDGE}; cat /etc/rules; echo "$GREETING"; grep CapBnd /proc/self/status
    echo 1 >/proc/sys/net/ipv4/ip_forward && echo own settings
    (echo x >/proc/sys/kernel/hostname) 2>/dev/null || echo no others
    touch /etc/rules 2>/dev/null || echo read-only; echo ready; sleep 600"""
    agent.define(script, files={"/etc/rules": "my rules"}, env={"GREETING": "a 'b' $c"}, probe=True)
    ports = agent.run("a", type="command")
    rig.steer(ports, ports[::-1])  # this bridge learns addresses
    assert talks(rig.connect(stack))
    wait_until(lambda: "ready" in agent.output("a"), "the program")
    assert agent.output("a").splitlines()[:6] == [
        "from the host",
        "a 'b' $c",
        f"CapBnd:\t{sum(1 << bit for bit in (0, 5, 6, 7, 12, 13, 18)):016x}",
        "own settings",
        "no others",
        "read-only",
    ]
    assert len(containers()) == 1
    agent.stop("a")
    assert not containers()


def test_hooks_run_inside_the_container(agent):
    agent.define(
        "echo $RANDOM-$HOSTNAME-ready | tee /tmp/secret; sleep 600",
        save=["sh", "-c", "cat /tmp/secret $PPDC_PAIRS"],
        restore=["sh", "-c", "(cat; echo; echo $PPDC_PHASE) >$PPDC_DIR/got"],
        grace=0,
    )
    agent.until_ready("a")
    agent.until_ready("b")
    agent.copy_state("a", "b")
    (got,) = Path("/run/ppdc").glob("*/b/own/got")
    assert got.read_text() == f"{agent.output('a')}null\ncopy\n"


@BOTH
def test_a_program_gets_sigterm_and_time_to_end(agent, image):
    agent.define(POLITE, image, grace=5)
    agent.until_ready("a")
    (log,) = Path("/run/ppdc").glob("*/a/log")
    with log.open() as kept:
        agent.stop("a")
        assert kept.read().split("\n") == ["ready", "got TERM", "bye", ""]


@BOTH
def test_a_program_that_ignores_sigterm_is_killed(agent, image):
    agent.define(STUBBORN, image, grace=0.1)
    agent.until_ready("a")
    agent.stop("a")
    wait_until(lambda: subprocess.call(["pgrep", "-f", "^sh -c trap '' TERM"]), "its end")
    assert not containers()


def test_a_process_and_its_hooks_have_their_own_proc(agent):
    agent.define(
        'read -r pid _ </proc/self/stat; echo "$pid" $$ ready; exec sleep 600',
        None,
        accept=["true"],
        connections=["pgrep", "-cx", "tini|sleep"],
    )
    agent.until_ready("a", drain=1)
    seen, own, _ = agent.output("a").split()
    assert seen == own
    wait_until(lambda: agent.entry("a")["connections"] == 1, "a count of its one process")


@pytest.mark.parametrize(
    "victim", ["program", "podman", pytest.param("conmon", marks=pytest.mark.long)]
)
def test_nothing_stays_in_podman_after_a_death(agent, victim):
    agent.define("echo ready; exec sleep 601")
    agent.until_ready("a")
    pattern = {"program": "^sleep 601", "conmon": "^[^ ]*conmon ", "podman": "^podman .* run "}
    wait_until(lambda: not subprocess.call(["pgrep", "-f", "^sleep 601"]), "the program")
    os.kill(int(subprocess.check_output(["pgrep", "-nf", pattern[victim]])), signal.SIGKILL)
    wait_until(lambda: not agent.entry("a")["healthy"], "the death")
    wait_until(lambda: not containers(), "the container to go")
    wait_until(lambda: subprocess.call(["pgrep", "-f", "^sleep 601"]), "the program to end")


def test_the_next_agent_adopts_a_container_and_removes_it(agent, rig, stack):
    before = leftovers()
    agent.define(f"{BRIDGE}; {POLITE}", probe=True, grace=5)
    ports = agent.run("a", type="command")
    rig.steer(ports, ports[::-1])  # this bridge learns addresses
    wait_until(lambda: "ready" in agent.output("a"), "the program")
    connection = rig.connect(stack)
    agent.process.kill()
    agent.process.wait()
    assert talks(connection)
    agent.launch()
    assert agent.entry("a")["healthy"]
    (log,) = Path("/run/ppdc").glob("*/a/log")
    with log.open() as kept:
        agent.stop("a")
        assert "bye" in kept.read()
    assert (containers(), leftovers()) == ([], before)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"image": "localhost/absent"}, "no image localhost/absent, and the agent never pulls"),
        ({"files": {"/a": "absent"}}, "there is no file /.*/absent"),
        ({"files": {"a": "agent.yaml"}}, "'a' must be an absolute path"),
        ({"run": None}, "podman did not start .*no command"),
        ({"capabilities": ["FLY"]}, "podman did not start .*FLY"),
        ({"image": None, "run": None}, "needs run or image"),
        ({"image": "--privileged"}, "image"),
        ({"grace": 60}, "grace is at most 5s"),
    ],
)
def test_what_cannot_run_is_one_line(agent, keys, cause):
    agent.define("true", **keys)
    with pytest.raises(DriverError, match=cause):
        agent.start("a", DPID, Vnf(name="f", type="command"))
    assert not containers()


def test_the_doctor_names_a_missing_podman(tmp_path):
    (tmp_path / "agent.yaml").write_text("programs: {px: {image: localhost/px}}")
    doctor = [sys.executable, "-m", "ppdc_controller.cli", "doctor", "--agent-config=agent.yaml"]
    root = str(Path(__file__).parents[2])
    env = {"PATH": str(tmp_path), "PYTHONPATH": root, "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(
        doctor, cwd=tmp_path, env=env, capture_output=True, text=True, check=False
    )
    (line,) = (line for line in done.stdout.splitlines() if "programs.px" in line)
    assert line.startswith("FAIL")
    assert "apt-get install crun podman" in line


@BOTH
def test_cpu_is_enforced(agent, image):
    if _cpu_limits().result != "ok":
        pytest.skip("cgroups allow no CPU limit here")
    groups = set(cpu_hierarchy().glob("ppdc-vnf*"))
    agent.define("echo ready; while :; do :; done", image, grace=0)
    agent.until_ready("a", cpu=0.05)
    pid = int(subprocess.check_output(["pgrep", "-nf", "^sh -c echo ready; while"]))

    def used():
        return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9

    began, before = time.monotonic(), used()
    wait_until(lambda: used() - before > 0.04, "some work")
    # Load can only lower its share.
    assert (used() - before) / (time.monotonic() - began) < 0.08
    (group,) = (each for each in groups ^ set(cpu_hierarchy().glob("ppdc-vnf*")))
    agent.stop("a")
    assert not group.exists()
