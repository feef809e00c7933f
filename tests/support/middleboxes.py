"""Chains that translate addresses, for a lab whose hosts are 10.0.0.1 and up."""

from tests.support.vnfs import firewall

SERVICE, PUBLIC = "10.0.0.100", "10.0.0.101"
DENIED = 23


def nat(**keys):
    return {"name": "out", "type": "nat", "address": PUBLIC, **keys}


def balancer(backends, **keys):
    return {"name": "lb", "type": "balancer", "address": SERVICE, "backends": backends, **keys}


def shop(backends, **keys):
    vnfs = [firewall("fw", DENIED), balancer(backends, **keys), nat(**keys)]
    return {"match": {"dst": SERVICE}, "symmetric": True, "vnfs": vnfs}
