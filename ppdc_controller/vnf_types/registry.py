"""The list of types, and their keys."""

from importlib import import_module

from ppdc_controller.model.vnf_type import VnfType

_FOLDERS = ("firewall", "monitor", "limiter", "cache", "nat", "balancer", "command")

TYPES: dict[str, type[VnfType]] = {"waypoint": VnfType} | {
    name: getattr(import_module(f"{__package__}.{name}.keys"), name.title()) for name in _FOLDERS
}
