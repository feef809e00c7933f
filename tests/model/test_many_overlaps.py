"""Warnings for many chains must not compare each backend with each denial."""

from ppdc_controller.model import overlaps
from ppdc_controller.model.chain import Chain


def service(number):
    address = f"10.0.9.{number + 1}"
    denials = [{"src": f"10.{50 + number}.{n}.0/24"} for n in range(10)]
    backends = [f"10.1.{number}.{n + 1}" for n in range(16)]
    vnfs = [
        {"name": "fw", "type": "firewall", "deny": denials},
        {"name": "lb", "type": "balancer", "address": address, "backends": backends},
    ]
    match = {"dst": address, "protocol": "tcp", "dst_port": 80}
    return Chain(name=f"c{number}", symmetric=True, match=match, vnfs=vnfs)


def test_denials_of_other_hosts_are_passed_over(monkeypatch):
    compared = []
    monkeypatch.setattr(overlaps, "_avoid_denial", lambda *each: compared.append(each))
    assert not overlaps.overlaps(map(service, range(30)))
    assert not compared
