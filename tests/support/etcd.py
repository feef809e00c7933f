"""Real etcd members for tests, with etcd's default timing."""

import json
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from ppdc_controller.model.config import ClusterConfig


def free_ports(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [each.getsockname()[1] for each in sockets]


class EtcdCluster:
    """`with EtcdCluster(folder, ["127.0.0.1"] * 3) as etcd:` gives a cluster that answers.

    `prefixes` has a command for each member to run under, such as `ip netns exec NAME`; it must
    exec its arguments. `tls` is the paths (ca, cert, key), and then clients need a certificate.
    Members on 127.0.0.1 with no prefix take free ports, and others 2379 and 2380.
    """

    def __init__(self, folder, addresses=("127.0.0.1",), prefixes=None, tls=None, flags=()):
        self.folder, self.tls, self.flags = Path(folder), tls, flags
        self.prefixes = prefixes or [()] * len(addresses)
        self.program = shutil.which("etcd") or shutil.which("etcd", path=Path(sys.prefix, "bin"))
        assert self.program, "etcd is missing; run scripts/setup --tests"
        self.urls, self._peers, self._processes = [], [], {}
        free = iter(free_ports(2 * len(addresses)) if "127.0.0.1" in addresses else ())
        for address, prefix in zip(addresses, self.prefixes, strict=True):
            shared = address == "127.0.0.1" and not prefix
            client, peer = (next(free), next(free)) if shared else (2379, 2380)
            self.urls.append(f"{'https' if tls else 'http'}://{address}:{client}")
            self._peers.append(f"http://{address}:{peer}")
        self.members = range(len(addresses))

    def __enter__(self):
        try:
            self.start()
            self.wait()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_):
        self.kill()

    def version(self):
        command = [self.program, "--version"]
        return subprocess.check_output(command, text=True, env=_ENVIRONMENT)

    def config(self, **keys):
        return ClusterConfig(**{"etcd": self.urls, **keys})

    def start(self, *members):
        """Starts these members, or all, with the data that they had. Does not wait."""
        self.folder.mkdir(parents=True, exist_ok=True)
        cluster = ",".join(f"m{n}={url}" for n, url in enumerate(self._peers))
        for n in members or self.members:
            if n in self._processes:
                continue
            command = [
                *self.prefixes[n],
                self.program,
                f"--name=m{n}",
                f"--data-dir={self.folder}/m{n}",
                f"--listen-client-urls={self.urls[n]}",
                f"--advertise-client-urls={self.urls[n]}",
                f"--listen-peer-urls={self._peers[n]}",
                f"--initial-advertise-peer-urls={self._peers[n]}",
                f"--initial-cluster={cluster}",
                *self.flags,
            ]
            if self.tls:
                ca, cert, key = self.tls
                command += [f"--trusted-ca-file={ca}", f"--cert-file={cert}", f"--key-file={key}"]
                command.append("--client-cert-auth")
            with open(self.folder / f"m{n}.log", "ab") as log:
                self._processes[n] = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=_ENVIRONMENT
                )

    def kill(self, *members):
        for n in members or self.members:
            if process := self._processes.pop(n, None):
                process.kill()
                process.wait()

    def restart(self, *members):
        self.kill(*members)
        self.start(*members)

    def snapshot(self, to):
        """Of a lone member, as a snapshot of its disk would be."""
        self.freeze()
        shutil.copytree(self.folder / "m0", to)
        self.thaw()

    def restore(self, snapshot):
        self.kill()
        shutil.rmtree(self.folder / "m0")
        shutil.copytree(snapshot, self.folder / "m0")
        self.start()
        self.wait()

    def freeze(self, *members):
        for n in members or self._processes:
            self._processes[n].send_signal(signal.SIGSTOP)

    def thaw(self, *members):
        for n in members or self._processes:
            self._processes[n].send_signal(signal.SIGCONT)

    def wait(self, timeout=30):
        """Returns once every running member serves linearizable reads."""
        deadline = time.monotonic() + timeout
        for n, process in self._processes.items():
            while "header" not in self.ask(n, "kv/range", {"key": "AA=="}):
                alive = process.poll() is None and time.monotonic() < deadline
                assert alive, (self.folder / f"m{n}.log").read_text()[-2000:]
                time.sleep(0.05)

    def leader(self):
        """The member that leads etcd itself, if any."""
        for n in self._processes:
            status = self.ask(n, "maintenance/status", {})
            if "header" in status and status.get("leader") == status["header"]["member_id"]:
                return n
        return None

    def ask(self, member, path, body):
        """A member's answer, asked from its own namespace; empty if there is none."""
        command = [*self.prefixes[member], "curl", "-s", "--noproxy", "*", "-m", "1"]
        if self.tls:
            ca, cert, key = self.tls
            command += ["--cacert", ca, "--cert", cert, "--key", key]
        command += ["-d", json.dumps(body), f"{self.urls[member]}/v3/{path}"]
        answer = subprocess.run(command, capture_output=True).stdout
        return json.loads(answer) if answer.startswith(b"{") else {}


# With no proxy and no ETCD_ settings. Debian's etcd 3.4 asks for the last on arm64.
_ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "ETCD_UNSUPPORTED_ARCH": "arm64"}
