from ppdc_controller.model.chain import Chain
from ppdc_controller.steering.classify import classifier


def service(number):
    address, backends = f"10.9.0.{number}", [f"10.1.{number}.{n}" for n in range(1, 17)]
    vnf = {"name": "lb", "type": "balancer", "address": address, "backends": backends}
    match = {"dst": address, "protocol": "tcp", "dst_port": 80}
    return Chain(name=f"c{number}", match=match, symmetric=True, vnfs=[vnf])


def test_rules_grow_with_the_backends_and_not_with_their_square():
    few, many = (len(classifier(tuple(map(service, range(n)))).rules) for n in (4, 8))
    assert many < 2 * few
