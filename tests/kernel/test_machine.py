"""`ppdc doctor`, the lab and the demo on a kernel that has its features in modules."""

import subprocess
from pathlib import Path

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.machine import examine
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import interfaces
from ppdc_controller.model.topologies import linear
from tests.support.network import PPDC


def findings():
    return {finding.check: finding for finding in examine()}


@pytest.mark.long
def test_doctor_finds_all_well(br_netfilter):
    found = findings()
    assert {finding.result for finding in found.values()} == {"ok"}, found
    assert found["datapath"].detail == "kernel"


@pytest.mark.long
def test_doctor_names_a_module_that_the_firewall_lacks(stack):
    run("rmmod", "nf_conntrack_bridge", check=False)
    ban = Path("/etc/modprobe.d/ppdc-test.conf")
    ban.parent.mkdir(exist_ok=True)
    ban.write_text("install nf_conntrack_bridge /bin/false\n")
    stack.callback(ban.unlink)
    _, result, detail = findings()["VNFs"]
    assert result == "FAIL" and "nf_conntrack_bridge" in detail, detail
    assert "\n" not in detail and len(detail) < 300


@pytest.mark.long
def test_the_lab_takes_the_kernel_datapath_before_its_module_is_loaded(stack):
    run("rmmod", "openvswitch")
    stack.callback(run, "modprobe", "openvswitch")
    assert findings()["datapath"].detail == "kernel"
    run("rmmod", "openvswitch", check=False)
    before = interfaces()
    with EmulatedNetwork(linear(1)) as lab:
        assert "s1-eth1" in run("ovs-dpctl", "show"), lab.ovs
    assert interfaces() == before


@pytest.mark.long
def test_the_demo_passes_without_br_netfilter():
    done = subprocess.run([PPDC, "demo"], capture_output=True, text=True, timeout=1800)
    print(done.stdout)
    assert done.returncode == 0, done.stderr
    assert "kernel datapath" in done.stdout and " 0 lost, 0 duplicated" in done.stdout
    assert not Path("/sys/module/br_netfilter").exists()
