import gzip
import ipaddress
import os
import random
import struct
import warnings
from pathlib import Path

import pytest

from ppdc_controller import InputError, InputWarning, plan, read_flows, read_topology
from ppdc_controller.formats.traffic import capture
from ppdc_controller.study.compare import load

pytestmark = pytest.mark.filterwarnings("error::ppdc_controller.InputWarning")

GRAPH = read_topology("leafspine:1,2,2")
EPOCH = 1_700_000_007
MACS = bytes.fromhex("020000000002020000000001")
# Seconds after EPOCH, source, destination, bytes on the wire.
TRAFFIC = [(0.5, 1, 2, 1000), (1.25, 1, 2, 500), (1.75, 4, 3, 300), (4.5, 1, 2, 200)]
STEPS = {"h1h2": [1500, 0, 0, 0, 200], "h4h3": [0, 300, 0, 0, 0]}
LINKS = {
    "Ethernet": (1, MACS + b"\x08\0"),
    "with a checksum": (0x24000001, MACS + b"\x08\0"),
    "two VLAN tags": (1, MACS + bytes.fromhex("88a8 0005 8100 0006 0800")),
    "MPLS": (1, MACS + bytes.fromhex("8847 00010040 00011140")),
    "PPPoE": (1, MACS + bytes.fromhex("8864 110000010000 0021")),
    "cooked": (113, bytes(14) + b"\x08\0"),
    "cooked with a tag": (113, bytes(14) + bytes.fromhex("8100 0006 0800")),
    "cooked v2": (276, b"\x08\0" + bytes(18)),
    "raw": (101, b""),
    "IPv4": (228, b""),
    "BSD loopback": (0, b"\2\0\0\0"),
    "OpenBSD loopback": (108, b"\0\0\0\2"),
}


def ip(src, dst):
    """A header alone, with a length of 0 as segmentation offload leaves it."""
    a, b = (ipaddress.ip_address(f"10.0.0.{x}" if isinstance(x, int) else x) for x in (src, dst))
    return (b"\x45" + bytes(11) if a.version == 4 else b"\x60" + bytes(7)) + a.packed + b.packed


def pcap(rows=TRAFFIC, order="<", ticks=10**6, link=101, prefix=b""):
    magic = 0xA1B2C3D4 if ticks == 10**6 else 0xA1B23C4D
    data = struct.pack(order + "IHH4I", magic, 2, 4, 0, 0, 96, link)
    for time, src, dst, size in rows:
        frame = src if isinstance(src, bytes) else prefix + ip(src, dst)
        stamp = EPOCH + int(time), int(time % 1 * ticks)
        data += struct.pack(order + "4I", *stamp, len(frame), size) + frame
    return data


def block(order, kind, body):
    body += bytes(-len(body) % 4)
    size = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + size + body + size


def section(order="<"):
    return block(order, 0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))


def interface(order="<", link=101, resolution=6, offset=0):
    options = struct.pack(order + "HHB3xHHq4x", 9, 1, resolution, 14, 8, offset)
    return block(order, 1, struct.pack(order + "HHI", link, 0, 0) + options)


def packet(row, order="<", number=0, ticks=10**6, prefix=b"", epoch=EPOCH):
    time, src, dst, size = row
    frame, stamp = prefix + ip(src, dst), epoch * ticks + int(time * ticks)
    fields = number, *divmod(stamp, 2**32), len(frame), size
    return block(order, 6, struct.pack(order + "5I", *fields) + frame)


PCAPNG = section() + interface() + b"".join(map(packet, TRAFFIC))


@pytest.fixture
def saved(tmp_path):
    def write(data):
        (tmp_path / "traffic.csv").write_bytes(data)  # the name must not matter
        return tmp_path / "traffic.csv"

    return write


def steps(path, graph=GRAPH, seconds=1):
    workload = load(graph, path, step_seconds=seconds)[0]
    name = workload.fabric.endpoints
    flows = zip(workload.src, workload.dst, workload.rates.T.tolist(), strict=True)
    return {name[src] + name[dst]: rates for src, dst, rates in flows}


def flows(path, graph=GRAPH):
    return {(flow.src, flow.dst): flow.rate for flow in read_flows(path, graph)}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("ticks", [10**6, 10**9])
@pytest.mark.parametrize("order", "<>")
def test_every_kind_of_pcap_counts_original_lengths(saved, order, ticks, pack):
    assert steps(saved(pack(pcap(order=order, ticks=ticks)))) == STEPS


@pytest.mark.parametrize("name", LINKS)
def test_every_link_type(saved, name):
    link, prefix = LINKS[name]
    assert steps(saved(pcap(link=link, prefix=prefix))) == STEPS


def test_rates_are_bytes_a_second(saved):
    path = saved(pcap())
    assert steps(path, seconds=2) == {"h1h2": [750, 0, 100], "h4h3": [150, 0, 0]}
    assert flows(path) == {("h1", "h2"): 425, ("h4", "h3"): 75}
    assert flows(path, None) == {("10.0.0.1", "10.0.0.2"): 425, ("10.0.0.4", "10.0.0.3"): 75}
    assert plan(GRAPH, path, vnfs=1).total_cost == 425 * 2 + 75 * 6
    with pytest.warns(InputWarning, match="lasts 4 s, so it is one step"):
        assert steps(path, seconds=10) == {"h1h2": [170], "h4h3": [30]}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_order_of_packets_does_not_matter(saved, monkeypatch, pack):
    monkeypatch.setattr(capture, "_BATCH", 1)
    assert steps(saved(pack(pcap([TRAFFIC[i] for i in (1, 3, 0, 2)])))) == STEPS


def test_each_interface_and_section_has_its_own_link_clock_and_byte_order(saved):
    link, prefix = LINKS["cooked v2"]
    data = section() + interface() + packet(TRAFFIC[0]) + interface(link=link, resolution=9)
    data += block("<", 4, bytes(4)) + packet(TRAFFIC[1], number=1, ticks=10**9, prefix=prefix)
    data += section(">") + interface(">", resolution=0x80 | 20, offset=EPOCH)
    data += b"".join(packet(row, ">", ticks=2**20, epoch=0) for row in TRAFFIC[2:])
    assert steps(saved(data)) == STEPS


def test_a_packet_without_a_time_follows_the_one_before(saved):
    simple = block("<", 3, struct.pack("<I", 70) + ip(1, 2))
    with pytest.warns(InputWarning, match="1 packets have no time"):
        assert steps(saved(PCAPNG + interface(link=1) + simple))["h1h2"][-1] == 270


@pytest.mark.parametrize(
    "data", [pcap(), PCAPNG, gzip.compress(PCAPNG), b"src,dst,rate\nh1,h2,425"]
)
def test_a_pipe_is_read_once(data):
    reader, writer = os.pipe()
    with open(reader):
        with open(writer, "wb") as pipe:
            pipe.write(data)
        assert flows(f"/dev/fd/{reader}")["h1", "h2"] == 425


@pytest.mark.parametrize(
    "data", [pcap()[:-1], pcap()[:-30], PCAPNG[:-1], PCAPNG[:-45], gzip.compress(pcap(), 0)[:-20]]
)
def test_a_cut_off_end_keeps_the_whole_packets(saved, data):
    with pytest.warns(InputWarning, match="cut off; its 3 whole packets"):
        assert steps(saved(data)) == {"h1h2": [1500, 0], "h4h3": [0, 300]}


def test_what_is_not_between_two_hosts_is_counted_and_left_out(saved):
    link, prefix = LINKS["Ethernet"]
    noise = [
        (0, MACS + b"\x08\x06" + bytes(28), None, 60),
        (0, b"\xff" * 6 + prefix[6:] + ip(1, 255), None, 60),
        (0, 1, "224.0.0.251", 60),
        (0, MACS + b"\x86\xdd" + ip("fe80::1", "ff02::2"), None, 60),
        (0, prefix + ip(1, 2)[:-1], None, 60),
    ]
    with pytest.warns(InputWarning, match="9 packets.* 3 broadcast or .*; 1 not IP; 1 cut off"):
        assert steps(saved(pcap(noise + TRAFFIC, link=link, prefix=prefix))) == STEPS


def test_a_host_s_own_addresses_come_before_the_lab_s(saved):
    graph = GRAPH.copy()
    graph.nodes["h1"].update(IP="10.0.0.2/24, 2001:db8::1", address="1 Main Street")
    graph.nodes["h3"]["label"] = "192.0.2.3"
    graph.nodes["h4"]["ipv6"] = ["2001:DB8:0::4"]
    path = saved(pcap([(0, 2, "192.0.2.3", 50), (1, "2001:db8::4", "2001:db8::1", 70)]))
    assert steps(path, graph) == {"h1h3": [50, 0], "h4h1": [0, 70]}
    graph.nodes["h2"]["ip"] = "192.0.2.3"
    with pytest.raises(InputError, match=r"h2 and h3 both have the address 192\.0\.2\.3"):
        flows(path, graph)
    graph.nodes["h2"]["ip"] = "192.0.2"
    with pytest.raises(InputError, match=r"host h2: '192\.0\.2' is not an IP address"):
        flows(path, graph)


def test_strangers_take_the_idle_hosts_in_the_order_of_their_addresses(saved):
    path = saved(pcap([(0, "192.0.2.10", 1, 50), (1, "192.0.2.9", 3, 70)]))
    with pytest.warns(InputWarning, match=r"192\.0\.2\.9 is h2, 192\.0\.2\.10 is h4"):
        assert flows(path) == {("h4", "h1"): 50, ("h2", "h3"): 70}


def test_many_strangers_share_the_hosts_whatever_their_order(saved):
    rows = [(i % 2, f"192.0.2.{i}", 1, 100 + i) for i in range(40)]
    with pytest.warns(InputWarning, match="a hash spreads them"):
        forward, backward = (flows(saved(pcap(each))) for each in (rows, rows[::-1]))
    assert forward == backward
    assert set(forward) == {(f"h{n}", "h1") for n in range(1, 5)}
    assert sum(forward.values()) == sum(row[3] for row in rows)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pcap([]), "no IP packets .*it is empty"),
        (pcap()[:10], "it is cut off"),
        (pcap(link=127), "4 of link type 127"),
        (pcap() + pcap(), "packet 5: another capture starts here"),
        (pcap() + b"\xff" * 16, "packet 5: a packet claims"),
        (pcap([*TRAFFIC, (-EPOCH, 1, 2, 60)]), "packet 5: .* check the clock"),
        (section() + packet(TRAFFIC[0]), "interface 0, which its section lacks"),
        (section() + block("<", 1, b""), "packet 1: a block's fields"),
        (PCAPNG[:-4] + bytes(4), "packet 4: a block's two lengths differ"),
        (gzip.compress(pcap())[:-8] + bytes(8), "gzip data is not valid"),
        (gzip.compress(b"src,dst,rate\n"), "unpack it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause(saved, data, message):
    with pytest.raises(InputError, match=message):
        steps(saved(data))


@pytest.mark.parametrize(
    "data", [pcap(link=1, prefix=MACS + b"\x08\0"), PCAPNG], ids=["pcap", "ng"]
)
def test_damage_anywhere_is_read_or_refused(saved, data):
    rng, outcomes = random.Random(0), set()
    for at in range(len(data)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            try:
                path = saved(data[:at] + rng.randbytes(1) + data[at + 1 :])
                outcomes.add(all(rate > 0 for rate in flows(path).values()))
            except InputError:
                outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_tcpdump_s_packets_add_up_as_in_tshark():
    """Four captures of loopback, joined by mergecap: cooked v1 and v2, Ethernet and raw IP."""
    seconds, sizes = (
        2.267013812,
        {
            "127.0.0.1": 5000,
            "::1": 54050,
            "127.0.0.3": 54010,
            "127.0.0.4": 54050,
            "127.0.0.2": 54090,
        },
    )
    found = read_flows(Path(__file__).with_name("loopback.pcapng.gz"))
    assert {flow.dst: round(flow.rate * seconds) for flow in found} == sizes
