"""The steps in the life of an instance's process, which each kind of program fills in."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ppdc_controller.agent.runtime.record import Record
from ppdc_controller.agent.runtime.sandbox import Sandbox


class Runtime:
    """This base class serves types that work in the kernel: it only holds their namespaces."""

    own_mounts = False

    def __init__(self, folder: Path, record: Record) -> None:
        self.folder, self.record = folder, record

    def command(self) -> Sequence[str]:
        return ("sleep", "infinity")

    def environment(self) -> Mapping[str, str]:
        return {}

    def create_sandbox(self, log: Path, *, outer: bool = False) -> Sandbox:
        return Sandbox.create(
            self.command(), self.environment(), log, own_mounts=self.own_mounts, outer=outer
        )

    def launch(self, sandbox: Sandbox) -> None:
        """Lets the command run, once the instance's network is built."""
        sandbox.release()

    def terminate(self, sandbox: Sandbox) -> None:
        """Lets the command end by itself, before the sandbox is killed."""

    def clean_up(self) -> None:
        """Removes what outlives the sandbox. It may be called again, also by a later agent."""

    def accept(self, sandbox: Sandbox, accept: bool) -> None:
        """Accepts new connections, or only finishes the present ones."""

    def connections(self, sandbox: Sandbox) -> int:
        return 0
