"""What the ways to attach a program share. Each has its own file in `attach`."""

from typing import ClassVar

from ppdc_controller.agent import system
from ppdc_controller.agent.runtime.plane import DataPlane
from ppdc_controller.agent.transfer.half import TransferHalf
from ppdc_controller.model.vnf_type import INSIDE
from ppdc_controller.vnf_types.command.hooks import UserProgram
from ppdc_controller.vnf_types.command.keys import Command
from ppdc_controller.vnf_types.command.state import ProgramTransfer


class CommandPlane(DataPlane[Command]):
    runner = UserProgram
    transfer: ClassVar[type[TransferHalf]] = ProgramTransfer

    def build(self) -> None:
        system.run("ip", "link", "set", "lo", "up")
        for name in INSIDE:
            system.disable_offloads(name)  # the userspace datapath finishes no checksums
