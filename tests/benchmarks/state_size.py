"""Moves large tables of connections between real instances, beside small ones.

The firewall, the balancer and the NAT move at once, as those of one chain do. A table's bytes are
the `state_bytes` that its agent lists, and the bytes carried are those that a decision reports.
"""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from ppdc_controller.lab.openvswitch import open_vswitch
from ppdc_controller.lab.system import wait_until
from tests.benchmarks.report import Report, timed
from tests.support.agent_rig import agent_on_a_rig
from tests.support.network import require_private_network
from tests.support.tables import entries, fill
from tests.support.translators import BALANCER, NAT

FIREWALL = {"type": "firewall"}
CHAIN = FIREWALL, BALANCER, NAT
MOST_BYTES, MOST_TIME = 1.5, 12


def peak_megabytes(agent):
    status = Path(f"/proc/{agent.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) / 1024


def move(agent, vnfs, flows):
    """The seconds, and the bytes carried as a multiple of the tables'."""
    pairs = [(f"old-{vnf['type']}", f"new-{vnf['type']}") for vnf in vnfs]
    for vnf, (old, new) in zip(vnfs, pairs, strict=True):
        agent.run(old, **vnf)
        agent.run(new, **vnf)
        fill(agent, old, flows)

    def sizes():
        return [each.state_bytes for each in agent.instances() if each.id in dict(pairs)]

    wait_until(lambda: all(size >= 188 * flows for size in sizes()), "the tables' sizes")
    tables = sum(sizes())
    with ThreadPoolExecutor(len(pairs)) as pool:
        steps = agent.copy_state, agent.finish
        carried, seconds = timed(
            lambda: sum(sum(pool.map(step, *zip(*pairs, strict=True))) for step in steps)
        )
    for old, new in pairs:
        assert entries(agent, new) == flows
        agent.stop(old)
        agent.stop(new)
    return seconds, carried / tables


def main():
    require_private_network()
    report = Report()
    with open_vswitch() as ovs, ExitStack() as stack:
        agent = agent_on_a_rig(stack, ovs.datapath)
        small = None
        for vnfs, flows in ((CHAIN, 10_000), (CHAIN, 100_000), ([FIREWALL], 150_000)):
            seconds, share = move(agent, vnfs, flows)
            case = f"{flows:,} flows, {', '.join(vnf['type'] for vnf in vnfs)}"
            report.row(case, f"{seconds:.1f} s; the agent's peak is {peak_megabytes(agent):.0f} MB")
            report.row("  bytes", f"{share:.2f} of the tables'", MOST_BYTES, share <= MOST_BYTES)
            if small and vnfs is CHAIN:
                ratio = seconds / small
                report.row("  time", f"{ratio:.1f} of 10,000 flows'", MOST_TIME, ratio <= MOST_TIME)
            small = small or seconds
    report.exit()


if __name__ == "__main__":
    main()
