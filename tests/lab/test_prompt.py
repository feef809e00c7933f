"""A script at Mininet's prompt fails if one of its commands is refused."""

import subprocess
import sys

import pytest

PROMPT = """
import types
from mininet.net import Mininet
from ppdc_controller.cli import main
from ppdc_controller.lab.prompt import prompt

Mininet.inited = True  # a network with no node needs no root
main.app = lambda **_: prompt(types.SimpleNamespace(net=Mininet(build=False)))
main.main()
"""


def run(script):
    command = [sys.executable, "-c", PROMPT]
    return subprocess.run(command, input=script, capture_output=True, text=True, timeout=60)


def test_a_good_script_succeeds():
    assert run("nodes\n\n# a comment\npy 6 * 7\n").returncode == 0


@pytest.mark.parametrize("command", ["pingal", "link s1 s99 down"])
def test_a_refused_command_is_named_after_the_rest_has_run(command):
    done = run(f"nodes\n{command}\npy 6 * 7\n")
    assert done.returncode == 2 and "42" in done.stderr
    assert f"ppdc: Mininet refused line 2 ({command})" in done.stderr.splitlines()[-1]
