"""A program that passes frames between the two ports itself."""

from ppdc_controller.vnf_types.command.plane import CommandPlane


class WirePlane(CommandPlane):
    """The ports are left as they are, for the program to join."""
