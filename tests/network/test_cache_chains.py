"""A cache before and behind VNFs that change addresses."""

import pytest

from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.middleboxes import PUBLIC, SERVICE, balancer, nat
from tests.support.vnfs import configuration
from tests.support.web import SIZE, Web

CACHE, BALANCER = {"name": "cache", "type": "cache"}, balancer(["10.0.0.3"])
CHAINS = [CACHE, nat()], [nat(), CACHE], [CACHE, BALANCER], [BALANCER, CACHE]


@pytest.fixture(scope="module")
def lab(agent):
    with EmulatedNetwork(leaf_spine(2, 3, 1), agent=agent) as lab:
        yield lab


@pytest.mark.parametrize(
    "vnfs",
    [CHAINS[0], *(pytest.param(each, marks=pytest.mark.long) for each in CHAINS[1:])],
    ids=lambda vnfs: "-".join(vnf["type"] for vnf in vnfs),
)
def test_a_download_survives_moves_of_both_and_its_object_follows(lab, control, proxy, vnfs):
    service = SERVICE if BALANCER in vnfs else None
    match = {"protocol": "tcp", "dst_port": 80}
    chain = {"vnfs": vnfs, "symmetric": True, "match": match}
    controller = control(configuration(proxy.path, chains=[chain]))
    controller.place("default", {0: ["s3", "s1"]})
    wait_until(lambda: len(proxy.instances()) == 2, "the old instances to go")
    with Web(lab, service) as web:
        assert [web.get("/early"), web.get("/early")] == ["MISS", "HIT"]
        downloads = []
        with web.busy() as answers:
            for switches in (["s4", "s2"], ["s1", "s5"]):
                downloads.append(web.download())
                controller.place("default", {0: switches})
                assert web.get("/early") == "HIT"
            paths = [finish() for finish in downloads]
            wait_until(lambda: len(proxy.instances()) == 2, "the old instances to go")
        assert answers and set(answers) <= {"MISS", "MISS, MISS"}
        assert {each[0] for each in web.origin.requests} == {lab.ip("h1") if service else PUBLIC}
        web.origin.__exit__()
        assert [web.get(path, SIZE) for path in paths] == ["HIT", "HIT"]
