"""What a trace says of a firewall's `allow`."""

from ppdc_controller.control.decide.trace import trace
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.match import Match
from tests.support.in_process import InProcess

WEB, TELNET = ({"protocol": "tcp", "dst_port": port} for port in (80, 23))


def test_a_flow_passes_whole_in_part_or_not_at_all(monkeypatch):
    vnf = {"name": "fw", "type": "firewall", "allow": [WEB, TELNET], "deny": [TELNET]}
    chain = Chain(vnfs=[vnf], match={"dst": "10.0.0.3"}, symmetric=True)
    snapshot = InProcess(monkeypatch, [chain]).connect().settle().placer.snapshot()

    def verdict(src="10.0.0.1", dst="10.0.0.3", **keys):
        found = trace(snapshot, Match(src=src, dst=dst, **keys), None, False)
        return found["dropped"], [each.get("allow") for each in found["filters"]]

    assert verdict(**WEB) == (None, [])
    assert verdict("10.0.0.3", "10.0.0.1", protocol="tcp", src_port=80) == (None, [])
    assert verdict(**TELNET) == ("fw denies it", [])
    assert verdict(protocol="icmp") == ("fw does not allow it", [])
    assert verdict() == (None, [[WEB, TELNET]])
