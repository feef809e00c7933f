"""A program's state: what its `save` prints and its `restore` reads."""

import json
import os
import tempfile
from typing import IO

from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.agent.transfer.half import PairFilter, TransferHalf
from ppdc_controller.vnf_types.command.hooks import UserProgram


class ProgramTransfer(TransferHalf):
    offers_connections = False  # tracked ones, afterwards; it stays set only if both halves do

    def send(self, final: bool) -> None:
        if self._both_can():
            with tempfile.TemporaryFile() as state:
                _hook(self.vnf, "save", "final" if final else "copy", self.traffic, state)
                self.peer.send_file(state)

    def receive(self, final: bool) -> int:
        if not self._both_can():
            return 0
        with tempfile.TemporaryFile() as state:
            size = self.peer.receive_file(state)
            _hook(self.vnf, "restore", "final" if final else "copy", self.traffic, state)
        return size

    def _both_can(self) -> bool:
        """Each agent has its own definition of the program."""
        can = bool(_runner(self.vnf).program.save) and not self.traffic.is_empty
        can = can and self.vnf.record.launched  # or there is no program yet to restore into
        # The offer is a number in place of the boolean, which a released agent reads alike.
        self.peer.tell(int(can) if self.offers_connections else can)
        answer = self.peer.hear()
        self.offers_connections &= not isinstance(answer, bool)
        return bool(answer) and can


def _runner(vnf: RunningVnf) -> UserProgram:
    assert isinstance(vnf.runner, UserProgram)
    return vnf.runner


def _hook(vnf: RunningVnf, name: str, phase: str, traffic: PairFilter, state: IO[bytes]) -> None:
    """Runs `save` into the file or `restore` from it."""
    with tempfile.NamedTemporaryFile("w", prefix=".", dir=_runner(vnf).own_folder) as pairs:
        os.fchmod(pairs.fileno(), 0o644)  # an image may have a user of its own
        json.dump(traffic.pairs, pairs)
        pairs.flush()
        variables = {"PPDC_PHASE": phase, "PPDC_PAIRS": pairs.name}
        if name == "save":
            _runner(vnf).hook(vnf.sandbox, name, variables, stdout=state)
            os.lseek(state.fileno(), 0, os.SEEK_SET)
        else:
            os.lseek(state.fileno(), 0, os.SEEK_SET)
            _runner(vnf).hook(vnf.sandbox, name, variables, stdin=state)
    vnf.state_bytes = os.fstat(state.fileno()).st_size
