"""These tests load and unload modules, so they exist only under scripts/stock-kernel."""

import os
from pathlib import Path

import pytest

from ppdc_controller.agent.system import run
from tests.agent.conftest import agent, agent_programs, rig, shared_agent, stack  # noqa: F401

if not os.environ.get("PPDC_STOCK_KERNEL"):
    collect_ignore_glob = ["*"]


@pytest.fixture(params=[False, True], ids=["fresh", "br_netfilter"])
def br_netfilter(request):
    """Runs a test as on a fresh Debian, and again with the module loaded."""
    if request.param:
        run("modprobe", "br_netfilter")
    yield
    assert Path("/sys/module/br_netfilter").exists() == request.param
    if request.param:
        run("rmmod", "br_netfilter")


@pytest.fixture(scope="session", autouse=True)
def in_the_guest():
    """pytest collects a file that is named outright, even if it is to be ignored."""
    if not os.environ.get("PPDC_STOCK_KERNEL"):
        pytest.fail("run this test with scripts/test --stock-kernel")
