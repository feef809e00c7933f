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

    def launch(self, sandbox: Sandbox) -> None:
        """Lets the command run, once the instance's network is built."""
        sandbox.release()

    def accept(self, sandbox: Sandbox, accept: bool) -> None:
        """Accepts new connections, or only finishes the present ones."""

    def connections(self, sandbox: Sandbox) -> int:
        return 0
