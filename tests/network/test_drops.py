"""What the fabric does not carry is explained once, and counted."""

import socket

from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import Controller
from tests.support.site import Site, received


def udp(src, dst, port=9):
    ends = socket.inet_aton(src) + socket.inet_aton(dst)
    header = bytes.fromhex("0800 4500 0024 0000 0000 4011 0000") + ends
    return header + bytes([0, 68, 0, port, 0, 16, 0, 0]) + b"dropped!"


def test_each_kind_is_logged_once_and_counted_and_idle_chatter_is_not_logged(tmp_path):
    with (
        EmulatedNetwork(leaf_spine(2, 2, 1)) as lab,
        Controller(tmp_path) as controller,
        Site(lab, controller) as site,
    ):
        introduce(lab, controller.api)
        host, peer = site.host("s3 10.1.0.1/24"), site.host("s4 10.1.0.2/24")
        port, far = host.raw(), peer.raw()
        host.set("ipv6.conf.all.disable_ipv6=0")
        # Multicast reports and the duplicate check come before it.
        wait_until(lambda: any(f[54:55] == b"\x85" for f in received(port)), "a solicitation")
        host.set("ipv6.conf.all.disable_ipv6=1")
        assert host.pings("10.1.0.2")
        assert "dropped" not in controller.log

        own, to_peer, to_all = host.macs[0], peer.macs[0], "ff:ff:ff:ff:ff:ff"
        ends = (socket.inet_pton(socket.AF_INET6, f"fd00::{n}") for n in (1, 2))
        ipv6 = bytes.fromhex("86dd 6000 0000 0008 3b40") + b"".join(ends) + b"dropped!"
        kinds = [
            ("broadcast", to_all, udp("10.1.0.1", "10.1.0.255"), "only ARP and DHCP"),
            ("broadcast", to_all, udp("0.0.0.0", "255.255.255.255", 67), "DHCP is off"),
            ("multicast", "01:00:5e:01:01:01", udp("10.1.0.1", "239.1.1.1"), "multicast is not"),
            ("ipv6", to_peer, ipv6, "set fabric.ipv6: true"),
            ("vlan", to_peer, b"\x81\0\0\5" + udp("10.1.0.1", "10.1.0.2"), "untagged frames"),
            ("protocol", to_peer, b"\x88\xb6dropped!", "only IP is"),
            ("spoofed_source", to_peer, udp("10.0.0.1", "10.1.0.2"), "use the host's own"),
            ("unknown_destination", "02:00:00:00:00:09", udp("10.1.0.1", "10.1.0.9"), "no host"),
        ]

        def counts():
            metrics = controller.metrics()
            return {k[0]: metrics[f'ppdc_host_drops_total{{reason="{k[0]}"}}'] for k in kinds}

        for _, mac, packet, _ in kinds * 3:
            port.send(bytes.fromhex((mac + own).replace(":", "")) + packet)
        exact = {kind[0]: 3 for kind in kinds} | {"broadcast": 6}

        def counted():
            now = counts()
            return now["ipv6"] >= 3 and now | {"ipv6": 3} == exact  # chatter counts as IPv6

        wait_until(counted, f"the counts {exact}", 20)
        lines = [line for line in controller.log.splitlines() if "dropped" in line]
        assert [sum(kind[3] in line for line in lines) for kind in kinds] == [1] * len(kinds)
        assert len(lines) == len(kinds)
        assert not [frame for frame in received(far) if b"dropped!" in frame]
