"""A program's state: what its `save` prints and its `restore` reads."""

import json
import os
import tempfile

from ppdc_controller.agent.programs.command import UserProgram
from ppdc_controller.agent.state.transfer import StateTransfer


class SaveAndRestore(StateTransfer):
    def begin(self) -> int:
        return self._pipe("copy")

    def hand_over(self) -> int:
        return self._pipe("final")

    def _pipe(self, phase: str) -> int:
        old, new = self.source.runner, self.target.runner
        assert isinstance(old, UserProgram) and isinstance(new, UserProgram)
        if self.traffic.is_empty or not (old.program.save and new.program.restore):
            return 0
        with tempfile.TemporaryFile() as state, tempfile.NamedTemporaryFile("w") as pairs:
            json.dump(self.traffic.pairs, pairs)
            pairs.flush()
            variables = {"PPDC_PHASE": phase, "PPDC_PAIRS": pairs.name}
            old.hook(self.source.sandbox, "save", variables, stdout=state)
            size = state.seek(0, os.SEEK_END)
            os.lseek(state.fileno(), 0, os.SEEK_SET)
            new.hook(self.target.sandbox, "restore", variables, stdin=state)
        self.source.state_bytes = size
        return size
