"""Mininet's prompt, for a terminal or for commands on standard input."""

import logging
import os
import signal
import sys
import time
from typing import Any

from mininet.cli import CLI
from mininet.log import error, lg, output, setLogLevel
from mininet.util import quietRun

from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.model.errors import InputError, UnavailableError


def prompt(lab: EmulatedNetwork) -> None:
    """Run commands until `exit`, the end of the input, or Ctrl-C at the prompt."""
    setLogLevel("output")
    if sys.stdin.isatty():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _Interactive(lab)
        return
    # Mininet feeds its input to the running command, which would swallow the lines after it.
    silent, unused = os.pipe()
    with open(silent) as keyboard, open(unused, "w"):
        _Scripted(lab, stdin=keyboard)


class _Commands(CLI):  # type: ignore[misc]
    def __init__(self, lab: EmulatedNetwork, **options: Any) -> None:
        self._lab = lab
        super().__init__(lab.net, **options)

    def do_move(self, line: str) -> None:
        """Plug a host into another switch.
        Usage: move HOST SWITCH"""
        try:
            if len(words := line.split()) != 2:
                raise InputError("usage: move HOST SWITCH")
            self._lab.move_host(*words)
        except (InputError, UnavailableError) as problem:
            error(f"{problem}\n")
            return
        for _ in range(5):  # the controller may not have heard of the new port at first
            time.sleep(0.2)
            self._lab.announce(words[:1])


class _Interactive(_Commands):
    def run(self) -> None:
        self.cmdloop()

    def onecmd(self, line: str) -> object:
        """Ctrl-C during a command stops that command alone."""
        try:
            return super().onecmd(line)
        except KeyboardInterrupt:
            output("\nInterrupt\n")
            for node in self.mn.values():
                while node.waiting:
                    node.sendInt()
                    node.waitOutput()
            return None
        finally:
            quietRun("stty echo sane intr ^C")


class _Scripted(_Commands):
    def initReadline(self) -> None:  # noqa: N802
        """Leave the user's history file alone."""

    def run(self) -> None:
        """Mininet only logs a command that it refuses, so its log is what fails the script."""
        refused: dict[int, str] = {}

        def note(record: logging.LogRecord) -> bool:
            if record.levelno >= logging.ERROR:
                refused[number] = line.strip()
            return True

        lg.addFilter(note)
        try:
            for number, line in enumerate(sys.stdin, 1):  # noqa: B007
                if self.onecmd(self.precmd(line.strip())):
                    break
        finally:
            lg.removeFilter(note)
        if refused:
            lines = ", ".join(f"line {at} ({command})" for at, command in refused.items())
            raise InputError(f"Mininet refused {lines}; `help` lists its commands")
