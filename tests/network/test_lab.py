"""The lab itself, with no controller: it removes what it made and nothing else."""

import os
import pty
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import open_vswitch, vsctl
from ppdc_controller.lab.servers import ServerLab
from ppdc_controller.lab.system import end, interfaces, wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.topologies import linear
from ppdc_controller.vnf.timeouts import stretched
from tests.support.network import PPDC, ofctl
from tests.support.wire import Wire


@contextmanager
def nothing_changes(tmp_path):
    def processes():
        return {path.name for path in Path("/proc").glob("[0-9]*")}

    before = interfaces(), processes()
    yield
    assert interfaces() == before[0]
    wait_until(lambda: processes() == before[1], "the same processes as before", 10)
    assert not list(tmp_path.glob("ppdc-*"))
    assert not (tmp_path / "run").exists()


@contextmanager
def ppdc_lab(tmp_path, topology, *options, **streams):
    with subprocess.Popen(
        [PPDC, "lab", "--topology", topology, *options],
        **{"stdin": subprocess.PIPE, **streams},
        text=True,
        cwd=tmp_path,
        env={**os.environ, "TMPDIR": str(tmp_path), "HOME": str(tmp_path)},
        start_new_session=True,
    ) as lab:
        try:
            yield lab
        finally:
            end(lab)


def asleep(pid):
    return "(sleeping)" in Path(f"/proc/{pid}/status").read_text()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=lambda stop: stop.name)
def test_a_signal_during_a_command_removes_everything(tmp_path, stop):
    with nothing_changes(tmp_path), ppdc_lab(tmp_path, "linear:2") as lab:
        print(f"h1 setsid sleep 60 &\nh2 touch {tmp_path}/up; sleep 60", file=lab.stdin, flush=True)
        wait_until((tmp_path / "up").exists, "the command to run")
        assert {"s1", "s2-eth1"} <= interfaces()
        wait_until(lambda: asleep(lab.pid), "the lab to wait for the command")
        os.killpg(lab.pid, stop)
        assert lab.wait(stretched(30)) == 128 + stop


def test_ctrl_c_while_building_removes_everything(tmp_path):
    with nothing_changes(tmp_path), ppdc_lab(tmp_path, "fattree:4") as lab:
        wait_until(lambda: "s1-eth1" in interfaces(), "the first link")
        os.killpg(lab.pid, signal.SIGINT)
        assert lab.wait(stretched(30)) == 130


def test_at_a_terminal_ctrl_c_stops_the_command_and_then_the_lab(tmp_path):
    keyboard, terminal = pty.openpty()
    screen = tmp_path / "screen"
    with (
        nothing_changes(tmp_path),
        screen.open("w") as output,
        ppdc_lab(tmp_path, "linear:1", stdin=terminal, stdout=output, stderr=output) as lab,
    ):

        def wait_for(text, times=1):
            # Python notices a signal that lands just before a blocking read only after the read.
            wait_until(lambda: screen.read_text().count(text) >= times and asleep(lab.pid), text)

        wait_for("mininet> ")
        os.write(keyboard, b"h1 ping -c60 127.0.0.1\n")
        wait_for("icmp_seq=1")
        os.killpg(lab.pid, signal.SIGINT)
        wait_for("mininet> ", 2)
        assert "packets transmitted" in screen.read_text()
        os.killpg(lab.pid, signal.SIGINT)
        assert lab.wait(stretched(30)) == 130
    os.close(keyboard)
    os.close(terminal)


def test_a_running_open_vswitch_is_used_and_its_bridges_are_left_alone(tmp_path):
    with nothing_changes(tmp_path), open_vswitch():
        vsctl("add-br", "s3", "--", "set", "bridge", "s3", "datapath_type=netdev")
        with nothing_changes(tmp_path):
            with EmulatedNetwork(linear(2)) as lab:
                assert lab.ovs.directory is None
                assert vsctl("list-br").split() == ["s1", "s2", "s3"]
            with (
                pytest.raises(UnavailableError, match="named s3 already exist"),
                EmulatedNetwork(linear(3)),
            ):
                pass
        assert vsctl("list-br").split() == ["s3"]


def test_an_interface_in_the_way_is_refused_and_kept(tmp_path):
    run("ip", "link", "add", "s2-eth1", "type", "veth", "peer", "name", "theirs")
    try:
        with (
            nothing_changes(tmp_path),
            pytest.raises(UnavailableError, match="named s2-eth1 already exist"),
            EmulatedNetwork(linear(2)),
        ):
            pass
    finally:
        run("ip", "link", "delete", "s2-eth1")


def test_streams_and_the_capture_see_faults_made_on_purpose():
    with EmulatedNetwork(linear(1), static_arp=True) as lab, Wire(lab) as wire:
        port = {peer: name for name, _, peer in lab.ports()}
        ofctl("add-flow", "s1", f"in_port={port['h1']},actions={port['h2']},{port['h2']}")
        with Stream(lab, "h1", "h2", 10_000, 100) as twice, Stream(lab, "h2", "h1", 10_000) as lost:
            wait_until(lambda: twice.sent > 10, "some packets")
        assert twice.stop() == (twice.sent, 0, twice.sent, 0)
        assert lost.stop() == (lost.sent, lost.sent, 0, 0)
        assert wire.crossings(twice.mark)[0] == [("h1", "s1"), ("s1", "h2"), ("s1", "h2")]
        assert wire.crossings(lost.mark)[0] == [("h2", "s1")]


def test_servers_have_their_own_switches_and_agents_and_leave_nothing(tmp_path):
    options = "--servers=2", "--controller=127.0.0.1:6653", "--controller=127.0.0.1:6654"
    targets = "s2 ovs-vsctl --bare --columns=target list Controller | grep . | sort"
    commands = f"s1 ovs-vsctl list-br\ns2 ovs-vsctl list-br\n{targets}\n"
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with nothing_changes(tmp_path), ppdc_lab(tmp_path, "linear:3", *options, **streams) as lab:
        output = lab.communicate(commands + "s2 ss -Hlnt\n")[0]
    assert lab.returncode == 0, output
    assert "\ns1\ns3\ns2\ntcp:198.51.100.254:6653\ntcp:198.51.100.254:6654\nLISTEN" in output
    assert "agents:\n  - tls://198.51.100.1:7653\n  - tls://198.51.100.2:7653\nagent_tls" in output
    assert output.count("198.51.100.2:7653") == 2


def test_more_servers_than_switches_are_refused():
    with pytest.raises(InputError, match="from 1 to 2 servers, not 3"):
        ServerLab(linear(2), [], 3)
