"""Two minutes of misses from one client through a cache, as fast as the machine can send them.

An upload pauses for all that time.
"""

import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from ppdc_controller.lab.openvswitch import open_vswitch
from tests.benchmarks.report import Report
from tests.support.agent_rig import A, AgentProcess, B, Rig
from tests.support.caches import browse, serve, steer
from tests.support.misses import misses
from tests.support.network import require_private_network

SECONDS = 120


def main():
    require_private_network()
    report = Report()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        rig = Rig(stack, stack.enter_context(open_vswitch()).datapath, folder)
        agent = AgentProcess(folder / "run/agent.sock")
        stack.callback(agent.close)
        steer(rig, agent.run("cache", type="cache", http_ports=[80, 81]))
        serve(rig, stack, port=81)
        upload = browse(rig, stack, port=81)
        upload.request("POST", "/", b"before", {"Content-Length": len(b"before, after")})
        end = time.monotonic() + SECONDS
        hosts = rig.hosts[A].entered, rig.hosts[B].entered
        outcomes = misses(*hosts, B, lambda _: time.monotonic() < end)
        upload.send(b", after")
        whole = upload.getresponse().read() == b"before, after"
    served = outcomes.pop("served", 0)
    report.row("misses served", f"{served:,} in {SECONDS} s, {served / SECONDS:.0f} a second")
    report.row("errors", dict(outcomes) or 0, "none", served > 0 and not outcomes)
    report.row("the paused upload", "whole" if whole else "damaged", "whole", whole)
    report.exit()


if __name__ == "__main__":
    main()
