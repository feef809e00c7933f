import pytest

from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.match import port_range

NAT = {"name": "f", "type": "nat", "address": "10.0.0.101"}
BALANCER = {**NAT, "type": "balancer", "backends": ["10.0.0.1"]}


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        (NAT | {"address": None}, "needs an address"),
        (NAT | {"address": "10.0.0.1; flush ruleset"}, "expected an IPv4 address"),
        (NAT | {"address": "10.0.0.1\n"}, "expected an IPv4 address"),
        (NAT | {"address": "fd00::1"}, "expected an IPv4 address"),
        (NAT | {"address": "224.0.0.1"}, "not an address that a host could have"),
        (NAT | {"ports": "0-99"}, "above 0"),
        (NAT | {"ports": 80}, "two ports or more"),
        (NAT | {"ports": "1-9 accept"}, "expected a port"),
        (NAT | {"backends": ["10.0.0.1"]}, "backends needs type: balancer"),
        (BALANCER | {"backends": []}, "and backends"),
        (BALANCER | {"backends": ["10.0.0.1 }"]}, "expected an IPv4 address"),
        (BALANCER | {"backends": ["10.0.0.1"] * 2}, "two backends are"),
        (BALANCER | {"backends": ["10.0.0.101"]}, "both the address and a backend"),
        (BALANCER | {"retry_after": "10ms"}, "greater than or equal to 1"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, why):
    with pytest.raises(ValueError, match=why):
        Vnf(**keys)


@pytest.mark.parametrize("count", [1, 2, 7, 50])
def test_replicas_of_a_nat_share_no_port(count):
    nat = Vnf(**NAT, ports="100-199")
    ranges = [port_range(nat.of_replica(n, count).behaviour.ports) for n in range(count)]
    ports = [port for low, high in ranges for port in range(low, high + 1)]
    assert len(ports) == len(set(ports) & set(range(100, 200))) > 100 - count
    with pytest.raises(ValueError, match="too few for 51 replicas"):
        nat.of_replica(0, 51)
