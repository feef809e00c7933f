import socket
import subprocess
import time

import pytest

from tests.support.osken import FRAMEWORKS, manager_command

PATIENCE = 60


class Manager:
    """One run of `ryu-manager`."""

    def __init__(self, command, cwd, log):
        self._log = log
        with log.open("w") as output:
            self.process = subprocess.Popen(command, cwd=cwd, stdout=output, stderr=output)

    @property
    def log(self):
        return self._log.read_text()

    def until(self, condition):
        """The first true result of `condition`, which may fail with OSError until then."""
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                if result := condition():
                    return result
            except OSError:
                pass
            assert self.process.poll() is None and time.monotonic() < deadline, self.log
            time.sleep(0.05)

    def greeting(self, port, tls=None):
        """The version and type of the first OpenFlow message that a switch would get."""
        address = ("127.0.0.1", port)
        with self.until(lambda: socket.create_connection(address, PATIENCE)) as plain:
            if tls is None:
                return tuple(plain.recv(2))
            with tls.wrap_socket(plain) as secure:
                return tuple(secure.recv(2))

    def listening(self):
        """The TCP addresses it listens on, as the kernel lists them."""
        pid = self.process.pid
        enter = ["nsenter", f"--net=/proc/{pid}/ns/net"] if self.has_own_network else []
        lines = subprocess.check_output([*enter, "ss", "-Hltnp"], text=True).splitlines()
        return {line.split()[3] for line in lines if f"pid={pid}," in line}

    @property
    def has_own_network(self):
        return self.process.args[0] == "unshare"

    def exit_status(self):
        return self.process.wait(PATIENCE)

    def refusal(self):
        """The message of a start that was refused, which must be all that it printed."""
        assert self.exit_status() == 2, self.log
        (line,) = self.log.splitlines()
        return line


@pytest.fixture(params=FRAMEWORKS)
def framework(request):
    return request.param


@pytest.fixture
def ports():
    """Free ports for OpenFlow and REST."""
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


@pytest.fixture
def launch(tmp_path):
    started = []

    def start(*arguments, framework="ryu", cwd=tmp_path, own_network=False):
        command = [*manager_command(framework), *map(str, arguments)]
        if own_network:
            command = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "-", *command]
        started.append(Manager(command, cwd, tmp_path / f"manager{len(started)}.log"))
        return started[-1]

    yield start
    for manager in started:
        manager.process.kill()
        manager.process.wait()
