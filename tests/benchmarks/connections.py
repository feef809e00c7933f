"""New connections at a high rate over moves, and a busy one that then stays idle."""

import argparse
import socket
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from ppdc_controller.agent.system import namespace_of, run
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.agent.test_true_state import acknowledged
from tests.benchmarks.report import Report
from tests.support.agent_rig import talks
from tests.support.churn import Churn
from tests.support.middleboxes import DENIED, SERVICE, shop
from tests.support.network import Controller, require_private_network
from tests.support.vnfs import Proxy, configuration, firewall

RATE = 500
DEAF = "table ip deaf { chain input { type filter hook input priority 0; policy drop; }; }"
SERVERS = ["h3", "h4"]


def move(controller, turn):
    """All three VNFs change switch."""
    decision = controller.place("shop", {0: [f"s{1 + turn % 2}"] * 3})
    assert decision["action"] == "migrate", decision
    return sum(decision["phases"].values())


def churn(lab, controller, moves, report):
    times = []
    with Churn(lab, "h1", SERVERS, SERVICE, RATE) as load:
        for turn in range(1, moves + 1):
            load.serves(RATE)
            times.append(move(controller, turn))
        load.serves(RATE)
    failed = sum(load.failed.values())
    report.row("rate", f"{load.rate:.0f} a second", f"{RATE}, within 5%", load.rate > 0.95 * RATE)
    report.row("move", f"median {statistics.median(times):.1f} s, most {max(times):.1f} s")
    report.row("longest wait of a connection", f"{load.longest:.1f} s")
    figure = f"{failed} of {load.served + failed:,} {dict(load.failed) or ''}"
    report.row(f"failed in {moves} moves", figure.strip(), "none", not failed)


def copied_while_busy(lab, controller, proxy, stack):
    """A connection that has unacknowledged data when its firewall is copied, and not after."""
    listener, client = (
        stack.enter_context(lab.open_socket(host, socket.SOCK_STREAM)) for host in ("h4", "h2")
    )
    for end in (listener, client):
        end.settimeout(20)
    listener.bind(("", 0))
    listener.listen()
    client.connect((lab.ip("h4"), listener.getsockname()[1]))
    server = stack.enter_context(listener.accept()[0])

    def copy(_, forward):
        with namespace_of(lab.net["h4"].pid):
            run("nft", "-f", "-", stdin=DEAF)
            client.send(b"?")
            answer = forward()
            run("nft", "delete table ip deaf")
        server.recv(1)
        wait_until(lambda: acknowledged(client), "the acknowledgement")
        return answer

    proxy.once("carry", copy)
    controller.place("guard", {0: ["s4"]})
    assert not proxy.faults
    return client, server


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--moves", type=int, default=10)
    parser.add_argument("--idle", type=int, default=310, metavar="SECONDS")
    options = parser.parse_args()
    require_private_network()
    report = Report()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        agent = AgentProcess(folder / "agent.sock")
        lab = stack.enter_context(EmulatedNetwork(leaf_spine(2, 2, 2), agent=agent))
        proxy = stack.enter_context(Proxy(agent))
        guard = {"match": {"src": lab.ip("h2")}, "symmetric": True, "vnfs": [firewall("g", DENIED)]}
        chains = [
            {"name": "guard", **guard},
            {"name": "shop", **shop([lab.ip(host) for host in SERVERS])},
        ]
        config = configuration(proxy.path, chains=chains, switches={"capacity": 4})
        controller = Controller(folder, config)
        stack.callback(controller.stop)  # as a context manager it would print its log
        controller.start()
        introduce(lab, controller.api)
        controller.place("guard", {0: ["s3"]})
        controller.place("shop", {0: ["s1"] * 3})
        connection = copied_while_busy(lab, controller, proxy, stack)
        until = time.monotonic() + options.idle
        churn(lab, controller, options.moves, report)
        time.sleep(max(0, until - time.monotonic()))
        alive = talks(connection)
        report.row(f"idle for {options.idle} s", "alive" if alive else "dead", "alive", alive)
    report.exit()


if __name__ == "__main__":
    main()
