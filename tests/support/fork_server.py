"""Starts controllers by forking one process that has done their imports.

The imports are most of the processor time that a short test's controller ever uses. The launcher's
own start is left to tests/launch, and to every controller that has a command of its own.
"""

import gc
import importlib
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress

_LAUNCHER = "ppdc_controller.openflow.launcher"
_LOADED = "ppdc_controller.launch.manager", "ppdc_controller.launch.assemble"
_LARGEST_REQUEST = 1 << 20


class ForkServer:
    """It starts with its first child, and serves only the namespaces and modules that it has."""

    def __init__(self):
        self._setting, self._process = _setting(), None

    def fits(self):
        return _setting() == self._setting

    def start(self, arguments, log, cwd):
        """As `ryu-manager` with these arguments, in a session of its own."""
        if not self._process:
            self._requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
            script = f"import runpy, sys; sys.exit(runpy.run_path({__file__!r})['serve']()())"
            with theirs:
                self._process = subprocess.Popen(
                    [sys.executable, "-c", script], stdin=theirs, cwd="/", start_new_session=True
                )
        reader, writer = os.pipe()
        request = json.dumps([arguments, os.path.abspath(cwd), dict(os.environ)])
        socket.send_fds(self._requests, [request.encode()], [log.fileno(), writer])
        os.close(writer)
        return Forked(reader)

    def close(self):
        if self._process:
            self._requests.close()
            self._process.wait()


class Forked:
    """What the tests use of a Popen. The pipe brings the process's id, and then its status."""

    def __init__(self, pipe):
        lines = os.fdopen(pipe)
        self.pid, self.returncode = int(lines.readline()), None
        self._watcher = threading.Thread(target=self._watch, args=(lines,), daemon=True)
        self._watcher.start()

    def _watch(self, lines):
        with lines:
            self.returncode = int(lines.readline())

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._watcher.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired("ryu-manager", timeout)
        return self.returncode

    def send_signal(self, number):
        with suppress(ProcessLookupError):
            if self.returncode is None:
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _setting():
    namespaces = [os.readlink(f"/proc/thread-self/ns/{kind}") for kind in ("net", "mnt")]
    return namespaces, {k: v for k, v in os.environ.items() if k.startswith("PYTHON")}


def serve():
    """Returns only in a child, with the function that it is to run."""
    requests, waitpid = socket.socket(fileno=os.dup(0)), os.waitpid  # before they turn green
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    main = _load()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        request, files, *_ = socket.recv_fds(requests, _LARGEST_REQUEST, 2)
        if not request:
            os._exit(0)
        log, news = files
        if not os.fork():
            break
        os.close(log)
        os.close(news)
    requests.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if pid := os.fork():  # this one stays to tell how the controller ended
        try:
            os.write(news, b"%d\n" % pid)
            os.write(news, b"%d\n" % os.waitstatus_to_exitcode(waitpid(pid, 0)[1]))
        finally:
            os._exit(0)
    os.close(news)
    _become(*json.loads(request), log)
    return main


def _load():
    """In the launcher's order, so that no module keeps a blocking socket."""
    gc.set_threshold(100_000)
    importlib.import_module("ppdc_controller.openflow.compat").silence_deprecations()
    importlib.import_module("eventlet").monkey_patch(thread=False)
    for name in _LOADED:
        importlib.import_module(name)
    return importlib.import_module(_LAUNCHER).main


def _become(arguments, cwd, variables, log):
    # Or all controllers would share the server's epoll, and get each other's events.
    importlib.import_module("eventlet.hubs").use_hub()
    os.setsid()
    os.chdir(cwd)
    for stream in (1, 2):
        os.dup2(log, stream)
    os.close(log)
    os.environ.clear()
    os.environ.update(variables)
    sys.argv = ["ryu-manager", *arguments]
    sys.orig_argv = [sys.executable, "-m", _LAUNCHER, *arguments]  # with which it restarts itself
