"""The types of VNF, one file each. Start with `base`, then `limiter`, the shortest."""

from ppdc_controller.model.vnf_types import base, cache, command, firewall, limiter, monitor

TYPES: dict[str, type[base.VnfType]] = {
    "waypoint": base.VnfType,
    "firewall": firewall.Firewall,
    "monitor": monitor.Monitor,
    "limiter": limiter.Limiter,
    "cache": cache.Cache,
    "command": command.Command,
}
