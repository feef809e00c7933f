"""Worker processes under a controller's conditions: a patched library, and green threads."""

import subprocess
import sys
import textwrap

import pytest

from ppdc_controller.lab.system import wait_until
from tests.support.plugins import is_running

PRELUDE = """
import eventlet; eventlet.monkey_patch(thread=False)
import os, signal, subprocess, sys, time
from ppdc_controller.control.decide.worker import template
from ppdc_controller.control.decide.worker.client import Worker, WorkerLostError

def run(code):
    return eval(code)

def lost(worker, *job):
    try:
        worker.call(*job)
    except WorkerLostError as error:
        return error
    raise AssertionError("it answered")

def children(pid):
    return open(f"/proc/{pid}/task/{pid}/children").read().split()

def until(condition):
    with eventlet.Timeout(20):
        while not condition():
            time.sleep(0.01)
"""


def controller(script):
    command = sys.executable, "-Wignore", "-c", PRELUDE + textwrap.dedent(script)
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert done.returncode == 0, done.stderr


def test_a_job_may_sleep_and_use_processes_without_running_the_controllers_green_threads():
    controller("""
        seen = set()
        def note():
            while True:
                seen.add(os.getpid())
                eventlet.sleep(0.001)
        def job():
            import multiprocessing
            time.sleep(0.02), eventlet.sleep(0.02)
            with multiprocessing.get_context("fork").Pool(2) as pool:
                return seen, pool.map(abs, [-1, -2]), subprocess.check_output(["echo", "a"])
        eventlet.spawn(note), eventlet.sleep(0.01)
        worker = Worker()
        assert worker.call(20, job) == ({os.getpid()}, [1, 2], b"a\\n")
        error = lost(worker, 0.2, run, "time.sleep(60)")
        assert error.stack[0] == ("<string>", 1) and "overran" in str(error), error.stack
    """)


def test_large_messages_pass_and_a_death_in_the_middle_of_one_is_seen():
    controller("""
        data, worker = bytes(20_000_000), Worker()
        assert worker.call(20, bytes, data) == data
        pid = worker.call(20, os.getpid)
        os.kill(pid, signal.SIGSTOP)
        eventlet.spawn_after(0.1, os.kill, pid, signal.SIGKILL)
        assert str(lost(worker, 20, len, data)) == "ended its process (Killed)"
    """)


def test_a_child_that_keeps_the_socket_hides_no_death_and_ended_workers_leave_nothing():
    controller("""
        def leave_child():
            if not os.fork():
                os.setsid(), os.close(1), os.close(2), time.sleep(5), os._exit(0)
            time.sleep(0.05), os._exit(1)
        assert "status 1" in str(lost(Worker(), 4, leave_child))
        parent, = children(os.getpid())
        files = len(os.listdir("/dev/fd"))
        for _ in range(20):
            lost(Worker(), 20, os.abort)
        worker = Worker()
        worker.call(20, run, "os.fork() and None")  # only one of the two answers
        assert worker.call(20, abs, -7) == 7
        worker.end()
        until(lambda: not children(parent))
        assert len(os.listdir("/dev/fd")) == files
        os.kill(int(parent), signal.SIGKILL)
        until(lambda: "Z" in open(f"/proc/{parent}/stat").read())
        assert Worker().call(20, abs, -1) == 1
        template.stop()
        assert not children(os.getpid())
    """)


@pytest.mark.parametrize(
    ("end", "status"), [("os.kill(os.getpid(), 9)", -9), ("os.execvp('cat', ['cat'])", 0)]
)
def test_a_busy_worker_and_its_children_end_with_the_controller(end, status):
    script = f"""
worker = Worker()
print(*worker.call(20, run, "os.getppid(), os.getpid(), subprocess.Popen(['sleep', '60']).pid"))
sys.stdout.flush()
eventlet.spawn(worker.call, 60, run, "sum(range(10**10))"), time.sleep(0.05)
{end}
"""
    command = sys.executable, "-Wignore", "-c", PRELUDE + script
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        pids = process.stdout.readline().split()
        assert len(pids) == 3
        wait_until(lambda: not any(is_running(int(pid)) for pid in pids), "them to end")
    assert process.returncode == status
