"""The types of VNF, one file each. Start with `base`, then `limiter`, the shortest."""

from ppdc_controller.model.vnf_type import VnfType
from ppdc_controller.model.vnf_types import (
    balancer,
    cache,
    command,
    firewall,
    limiter,
    monitor,
    nat,
)

TYPES: dict[str, type[VnfType]] = {
    "waypoint": VnfType,
    "firewall": firewall.Firewall,
    "monitor": monitor.Monitor,
    "limiter": limiter.Limiter,
    "cache": cache.Cache,
    "nat": nat.Nat,
    "balancer": balancer.Balancer,
    "command": command.Command,
}
