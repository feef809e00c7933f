import os
import subprocess
import sys

import pytest

from ppdc_controller.cli import main
from ppdc_controller.lab import system


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("demo", "run it with sudo"),
        ("lab", "run it with sudo"),
        ("lab --topology fattree:3", "even k"),
        ("lab --controller 127.0.0.1", "HOST:PORT"),
        ("lab --controller 127.0.0.1:70000", "HOST:PORT"),
    ],
)
def test_a_refusal_is_one_message_and_exit_2(monkeypatch, capsys, arguments, message):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setattr(system, "exit_on_signals", lambda: None)
    monkeypatch.setattr(sys, "argv", ["ppdc", *arguments.split()])
    with pytest.raises(SystemExit) as stopped:
        main.main()
    [line] = capsys.readouterr().err.splitlines()
    assert stopped.value.code == 2
    assert message in line


def test_the_command_starts_without_the_heavy_libraries():
    script = "import sys, ppdc_controller.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "networkx", "mininet", "eventlet", "pydantic"} & set(loaded)
