"""The keys of a monitor."""

from ppdc_controller.model.vnf_type import VnfType


class Monitor(VnfType):
    trial = {}
