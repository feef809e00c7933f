"""Sixteen TCP pairs on a k=4 fat-tree with links of 3 Mbit/s: what the receivers get."""

import argparse
import socket
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from ppdc_controller.lab.controller import MANAGER, ControllerProcess, introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.model.topologies import fat_tree
from tests.benchmarks.baseline import first_release
from tests.benchmarks.report import Report
from tests.support.network import require_private_network, wipe

BANDWIDTH = 3e6 / 8
LIMITED = {"fabric": {"bandwidth": "3Mbit"}}
MINUTE, WINDOW = 60, 15
CASES = {
    "no chain": {"chains": [], **LIMITED},
    "first release": {},
    "one replica": LIMITED,
    "four replicas": {"chains": [{"vnfs": ["f1", "f2", "f3"], "replicas": 4}], **LIMITED},
}


class Transfers(ExitStack):
    """Each host sends as fast as TCP allows to the host two pods on."""

    def __init__(self, lab):
        super().__init__()
        self.received = [0] * len(lab.hosts)
        for i, host in enumerate(lab.hosts):
            peer = lab.hosts[(i + 8) % len(lab.hosts)]
            with lab.open_socket(peer, socket.SOCK_STREAM) as listener:
                listener.bind((lab.ip(peer), 0))
                listener.listen()
                sender = self.enter_context(lab.open_socket(host, socket.SOCK_STREAM))
                sender.connect(listener.getsockname())
                receiver = self.enter_context(listener.accept()[0])
            for end in (sender, receiver):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1" + bytes(7))
                self.callback(self._shut, end)
            threading.Thread(target=self._send, args=[sender], daemon=True).start()
            threading.Thread(target=self._receive, args=[receiver, i], daemon=True).start()

    @staticmethod
    def _shut(end):
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)

    @staticmethod
    def _send(sender):
        with suppress(OSError):
            while True:
                sender.sendall(bytes(16384))

    def _receive(self, receiver, i):
        with suppress(OSError):
            while data := receiver.recv(65536):
                self.received[i] += len(data)

    def mbits(self, seconds):
        before, started = sum(self.received), time.monotonic()
        time.sleep(seconds)
        return (sum(self.received) - before) * 8e-6 / (time.monotonic() - started)


def run(lab, folder, name, rest):
    """The goodput in the first minute's last seconds, and the moves in and after that minute."""
    manager = first_release(folder) if name == "first release" else MANAGER
    wipe(lab)
    with ControllerProcess(folder, CASES[name], manager=manager) as controller:
        introduce(lab, controller.api)

        def moves():
            decisions = controller.api.get("/decisions")["decisions"]
            return sum(decision["action"] == "migrate" for decision in decisions)

        with Transfers(lab) as transfers:
            time.sleep(MINUTE - WINDOW if name != "no chain" else 5)
            goodput, early = transfers.mbits(WINDOW), moves()
            time.sleep(rest if "replica" in name else 0)
            late = moves() - early
        print(*(line for line in controller.log.splitlines() if "decision" in line), sep="\n")
    return goodput, early, late


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rest", type=float, default=90, help="seconds to watch after a minute")
    parser.add_argument("--only", choices=CASES, action="append")
    options = parser.parse_args()
    require_private_network()
    report, found = Report(), {}
    with EmulatedNetwork(fat_tree(4), bandwidth=BANDWIDTH) as lab:
        for name in options.only or CASES:
            with tempfile.TemporaryDirectory() as folder:
                found[name], early, late = run(lab, Path(folder), name, options.rest)
            report.row(name, f"{found[name]:.1f} Mbit/s after {early} moves")
            if "replica" in name:
                report.row(f"  moves in the next {options.rest:g} s", late, "0", not late)
                if before := found.get("first release"):
                    ratio = found[name] / before
                    report.row("  against the first release", f"x{ratio:.2f}", "x2", ratio >= 2)
    report.exit()


if __name__ == "__main__":
    main()
