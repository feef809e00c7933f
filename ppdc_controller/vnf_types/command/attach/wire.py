"""A program that passes frames between the two ports itself."""

from ppdc_controller.vnf_types.command.kernel_state import KernelStatePlane


class WirePlane(KernelStatePlane):
    """The ports are left as they are, for the program to join."""
