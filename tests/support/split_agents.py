"""Agents over TLS, each of which sees only some of a lab's switches, as on separate servers."""

import os
import shutil
import signal
from contextlib import ExitStack, contextmanager

import pytest

from ppdc_controller.vnf.certificates import issue
from tests.support.agent_pair import free_address
from tests.support.agent_rig import AgentProcess

SHORT_SIGHTED = """#!/bin/sh
case "$*" in
    *"list bridge"*) {real} "$@" | sed -E 's/"({hidden})"/["set",[]]/g';;
    *) exec {real} "$@";;
esac
"""


@contextmanager
def split_agents(lab, root, served, *options):
    """`served` has each agent's switches. The certificates are in `root`/tls."""
    issue(root / "tls", [])
    with ExitStack() as stack:
        made = []
        for number, switches in enumerate(served):
            (folder := root / str(number)).mkdir()
            others = set(lab.switches) - set(switches)
            hidden = "|".join(f"{lab.graph.nodes[name]['dpid']:016x}" for name in others)
            tool = folder / "ovs-vsctl"
            tool.write_text(SHORT_SIGHTED.format(hidden=hidden, real=shutil.which("ovs-vsctl")))
            tool.chmod(0o755)
            address = free_address()
            with pytest.MonkeyPatch.context() as patch:
                patch.setenv("PATH", str(folder), prepend=os.pathsep)
                agent = AgentProcess(
                    folder / "sock", "--listen", address, "--tls", root / "tls", *options
                )
            stack.callback(agent.close)
            stack.callback(agent.process.send_signal, signal.SIGCONT)
            agent.url = f"tls://{address}"
            made.append(agent)
        yield made
