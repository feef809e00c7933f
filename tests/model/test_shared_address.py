"""Several services on one virtual address."""

import pytest

from ppdc_controller.model.config import Config
from ppdc_controller.model.warnings import config_warnings
from tests.support.middleboxes import SERVICE, balancer, nat

DNS = {"dst": SERVICE, "protocol": "udp", "dst_port": 53}


def service(name, match, vnf=None):
    return {
        "name": name,
        "match": match,
        "symmetric": True,
        "vnfs": [vnf or balancer(["10.0.0.9"])],
    }


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (DNS, DNS | {"protocol": "tcp"}),
        (DNS, DNS | {"dst_port": "54-60"}),
        (DNS | {"src": "10.0.1.0/24"}, DNS | {"src": "10.0.2.0/24"}),
    ],
)
def test_balancers_share_an_address_if_their_matches_are_disjoint(one, other):
    assert config_warnings(Config(chains=[service("a", one), service("b", other)])) == []


@pytest.mark.parametrize("match", [DNS, DNS | {"dst_port": "50-53"}, {"dst": "10.0.0.0/24"}, {}])
def test_overlapping_matches_are_refused_with_both_names(match):
    chains = [service("a", DNS), service("b", DNS | {"protocol": "tcp"}), service("c", match)]
    with pytest.raises(ValueError, match=f"'{SERVICE}', in chains a and c, whose matches overlap"):
        Config(chains=chains)


def test_a_nat_shares_its_address_with_nothing():
    chains = [service("a", DNS), service("b", {"protocol": "tcp"}, nat(address=SERVICE))]
    with pytest.raises(ValueError, match="a nat needs an address of its own"):
        Config(chains=chains)
