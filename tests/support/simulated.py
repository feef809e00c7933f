"""Light switches that speak real OpenFlow 1.3 over loopback TCP, with none of the product's code.

They keep their tables, pass LLDP to their neighbours, answer ARP for their hosts and count bytes
at a made-up rate. They forward no traffic.
"""

import asyncio
import contextlib
import socket
import struct
import threading
import time
from collections import Counter

HELLO, ERROR, ECHO, ECHO_REPLY, FEATURES, PACKET_IN, PACKET_OUT = 0, 1, 2, 3, 5, 10, 13
FLOW_MOD, GROUP_MOD, MULTIPART, BARRIER, METER_MOD = 14, 15, 18, 20, 29
ROLE = 24
NO_CHANGE, EQUAL, MASTER, SLAVE = range(4)
ADMIT, CLASSIFY, COUNT = 0, 1, 2
REPORT_RULE = "a flow-mod that renews the reports of new flows"
PROBE = "a packet-out of LLDP"
MARKER, LLDP = bytes.fromhex("88b5"), bytes.fromhex("88cc")
TABLE, CONTROLLER, LOCAL = 0xFFFFFFF9, 0xFFFFFFFD, 0xFFFFFFFE
FLOW_MONITOR = struct.pack("!II", 0x4F4E4600, 1870)  # the ONF's extension
IPV4_SRC, IPV4_DST = bytes.fromhex("80001604"), bytes.fromhex("80001804")
MASKED_VLAN, ANY_TAG = bytes.fromhex("80000d04"), bytes.fromhex("10001000")
MARKER_TYPE = bytes.fromhex("80000a02") + MARKER


def padded(data):
    return data + bytes(-len(data) % 8)


def masks_vlan_id(match):
    """Beyond the mask for any tag, which every switch must take."""
    at, end = 4, int.from_bytes(match[2:4], "big")
    while at < end:
        if match[at : at + 4] == MASKED_VLAN:
            return match[at + 4 : at + 8] != ANY_TAG
        at += 4 + match[at + 3]
    return False


class Switch(asyncio.Protocol):
    """Set `version`, `ignores` (message types) or `rejects` (a table) to make it misbehave.

    With `masks_vlan` off, it refuses a masked VLAN id. With `has_monitor` off, it refuses the flow
    monitor, as Open vSwitch before 3.0 does.
    """

    def __init__(self, name, dpid):
        self.name, self.dpid = name, dpid
        self.version, self.ignores, self.rejects = 4, set(), None
        self.masks_vlan = self.has_monitor = True
        self.is_monitored = False
        self.changed_at = (
            0.0  # when it last got a rule or a group, but for the rule that is renewed
        )
        self.marked_at = 0.0  # when a marker last reached it
        self.handed_back = {}  # when a frame came back to run through the tables, by its source MAC
        self.peers, self.hosts = {}, {}  # by port: (switch, port) and (MAC, IP)
        self.rules, self.groups = {}, {}  # (table, priority, match): (cookie, since, rest)
        self.marker_keys, self.meters = set(), {}
        self.load = 0  # bytes a second out of port 1, and n times that out of port n
        self.arrived = Counter()  # packets, by port
        self.rate = lambda src, dst: 1000
        self.received, self.echoes = Counter(), []
        self.role, self.generation = EQUAL, None
        self.bad_roles = set()  # that it refuses to be asked for
        self.transport = None
        self.connections = self.disconnections = self.polls = 0

    def connection_made(self, transport):
        self.transport, self.buffer, self.unsent = transport, b"", []
        self.connections += 1
        self.role, self.is_monitored = EQUAL, False
        self.send(HELLO, 0)

    def connection_lost(self, _):
        self.transport = None
        self.disconnections += 1

    def data_received(self, data):
        buffer, at = self.buffer + data, 0
        while len(buffer) - at >= 8:
            _, kind, length, xid = struct.unpack_from("!BBHI", buffer, at)
            if len(buffer) - at < length:
                break
            self.received[kind] += 1
            if kind not in self.ignores:
                self.handle(kind, xid, buffer[at + 8 : at + length])
            at += length
        self.buffer = buffer[at:]

    def send(self, kind, xid, body=b""):
        if self.transport and not self.transport.is_closing():
            if not self.unsent:  # one system call for all that this turn of the loop sends
                asyncio.get_running_loop().call_soon(self.flush)
            self.unsent.append(struct.pack("!BBHI", self.version, kind, 8 + len(body), xid) + body)

    def flush(self):
        data, self.unsent = b"".join(self.unsent), []
        if self.transport and not self.transport.is_closing():
            self.transport.write(data)

    def echo(self):
        self.send(ECHO, 0, struct.pack("!d", time.monotonic()))

    def packet_in(self, port, frame, table=0, metadata=0, cookie=0):
        fields = struct.pack("!IIIQ", 0x80000004, port, 0x80000408, metadata)
        match = padded(struct.pack("!HH", 1, 4 + len(fields)) + fields)
        head = struct.pack("!IHBBQ", 0xFFFFFFFF, len(frame), 1, table, cookie)
        self.send(PACKET_IN, 0, head + match + bytes(2) + frame)

    def receive(self, port, frame):
        """From a link. A marker is reported with the cookie of the rule that it meets."""
        if frame[16:18] != MARKER:
            self.packet_in(port, frame)
        elif keys := [key for key in self.marker_keys if key in self.rules]:
            self.marked_at = time.monotonic()
            self.packet_in(port, frame, max(keys)[0], cookie=self.rules[max(keys)][0])

    def announce(self, port, operation=1):
        mac, ip = self.hosts[port]
        arp = (
            bytes.fromhex("000108000604") + struct.pack("!H", operation) + mac + ip + bytes(6) + ip
        )
        self.packet_in(port, b"\xff" * 6 + mac + b"\x08\x06" + arp)

    def first_packet(self, port, dst):
        """What the switch reports when a host starts a flow in the last chain."""
        mac, src = self.hosts[port]
        rest = min((k[1], v[2]) for k, v in self.rules.items() if k[0] == CLASSIFY and k[1])[1]
        header = b"\x45" + bytes(11) + src + dst
        self.packet_in(
            port,
            b"\x02\x01" + dst + mac + b"\x08\x00" + header,
            COUNT,
            int.from_bytes(rest[8:16], "big"),
        )

    def unknown_source(self, port, dst):
        """What the switch reports when a host that it has no rule for sends to `dst`."""
        mac, src = self.hosts[port]
        self.packet_in(port, b"\x02\x01" + dst + mac + b"\x08\x00\x45" + bytes(11) + src + dst)

    def counters(self):
        return sum(key[0] == COUNT and IPV4_DST in key[2] for key in list(self.rules))

    def handle(self, kind, xid, body):
        if kind in (ECHO, BARRIER):
            self.send(kind + 1, xid, body)
        elif kind == ECHO_REPLY:
            self.echoes.append(time.monotonic() - struct.unpack("!d", body)[0])
        elif kind == FEATURES:
            self.send(kind + 1, xid, struct.pack("!QIBB2xII", self.dpid, 0, 254, 0, 0, 0))
        elif kind == ROLE:
            self.role_request(xid, *struct.unpack("!I4xQ", body))
        elif self.role == SLAVE and kind in (FLOW_MOD, GROUP_MOD, METER_MOD, PACKET_OUT):
            self.refuse(kind, xid, 1, 10)
        elif kind == FLOW_MOD:
            self.flow_mod(xid, body)
            self.report(struct.pack("!HHI", 8, 3, xid))  # to its writer, in short
        elif kind == GROUP_MOD:
            command, group = struct.unpack_from("!H2xI", body)
            self.changed_at = time.monotonic()
            self.groups[group] = struct.pack("!H", len(body)) + body[2:]
            if command == 2:
                del self.groups[group]
        elif kind == METER_MOD:
            self.meters[body[4:8]] = struct.pack("!H", len(body)) + body[2:]
        elif kind == PACKET_OUT:
            self.received[PROBE] += body[28 + int.from_bytes(body[8:10], "big") :][:2] == LLDP
            self.packet_out(body)
        elif kind == MULTIPART and body[8:16] == FLOW_MONITOR:
            self.is_monitored = self.has_monitor
            if self.has_monitor:
                self.reply(xid, body[:2], [FLOW_MONITOR])
            else:
                self.refuse(kind, xid, 1, 2)
        elif kind == MULTIPART:
            self.reply(xid, body[:2], self.statistics(int.from_bytes(body[:2], "big"), body[8:]))

    def refuse(self, kind, xid, error, code):
        self.send(ERROR, xid, struct.pack("!HHBBHI", error, code, 4, kind, 8, xid))

    def role_request(self, xid, role, generation):
        if role in self.bad_roles:
            return self.refuse(ROLE, xid, 11, 2)
        if role in (MASTER, SLAVE):
            if self.generation is not None and (generation - self.generation) % 2**64 >= 2**63:
                return self.refuse(ROLE, xid, 11, 0)  # stale
            self.generation = generation
        self.role = role or self.role
        known = 2**64 - 1 if self.generation is None else self.generation
        return self.send(ROLE + 1, xid, struct.pack("!I4xQ", self.role, known))

    def flow_mod(self, xid, body):
        cookie, table, command, priority, length = struct.unpack_from("!Q8xBB4xH18xH", body)
        match = padded(body[40 : 40 + length])
        if table == COUNT and length == 4 and priority > 0:
            self.received[REPORT_RULE] += 1
        else:
            self.changed_at = time.monotonic()
        if MARKER_TYPE in match:
            self.marker_keys.add((table, priority, match))
        if not self.masks_vlan and masks_vlan_id(match):
            self.refuse_rule(xid, body, 4, 8)  # OFPET_BAD_MATCH, OFPBMC_BAD_MASK
        elif command == 3:  # by cookie
            self.rules = {key: rule for key, rule in self.rules.items() if rule[0] != cookie}
        elif command:
            self.rules.pop((table, priority, match), None)
        elif table == self.rejects:
            self.refuse_rule(xid, body, 5, 1)  # the table is full
        else:
            self.rules[table, priority, match] = cookie, time.monotonic(), body[40 + len(match) :]

    def tamper(self, key, cookie=0, instructions=None):
        """Another writer sets a rule or, without instructions, deletes it."""
        if instructions is None:
            event, cookie = 1, self.rules.pop(key)[0]
        else:
            event = 2 if key in self.rules else 0
            self.rules[key] = cookie, time.monotonic(), instructions
        table, priority, match = key
        head = struct.pack(
            "!HH2xH4x2sBxQ", 24 + len(match), event, priority, match[2:4], table, cookie
        )
        self.report(head + match)

    def report(self, update):
        if self.is_monitored:
            self.reply(0, b"\xff\xff", [FLOW_MONITOR, update])

    def refuse_rule(self, xid, body, error, code):
        header = struct.pack("!BBHI", 4, FLOW_MOD, 8 + len(body), xid)
        self.send(ERROR, xid, struct.pack("!HH", error, code) + header + body)

    def packet_out(self, body):
        end = 16 + int.from_bytes(body[8:10], "big")
        frame = body[end:]
        for at in range(16, end, 16):
            port = int.from_bytes(body[at + 4 : at + 8], "big")
            if port == CONTROLLER:
                self.packet_in(port, frame)
            elif port == TABLE:
                self.handed_back[frame[6:12]] = time.monotonic()
            elif port in self.peers:
                peer, there = self.peers[port]
                peer.arrived[there] += 1
                peer.receive(there, frame)
            elif port in self.hosts and (frame[12:14], frame[21], frame[38:42]) == (
                b"\x08\x06",
                1,
                self.hosts[port][1],
            ):
                self.announce(port, operation=2)

    def statistics(self, kind, request):
        if kind == 13:
            names = {port: f"eth{port}" for port in (*self.peers, *self.hosts)} | {LOCAL: self.name}
            return [
                struct.pack(
                    "!I4xBHBH2x16s32x", port, 2, self.dpid % 2**16, 0, port % 2**16, name.encode()
                )
                for port, name in names.items()
            ]
        if kind == 4:
            sent = int(self.load * time.monotonic())
            return [
                struct.pack("!I4xQ16xQ72x", port, self.arrived[port], sent * port)
                for port in self.peers
            ]
        if kind == 10:
            return list(self.meters.values())
        if kind == 7:
            return list(self.groups.values())
        table, cookie, mask = struct.unpack_from("!B15xQQ", request)
        self.polls += table == COUNT
        chosen = [
            (k, v) for k, v in self.rules.items() if table in (255, k[0]) and v[0] & mask == cookie
        ]
        if kind == 2:
            return [struct.pack("!QQI4x", 0, 0, len(chosen))]
        return [self.entry(*key, *value) for key, value in chosen]

    def entry(self, table, priority, match, cookie, since, rest):
        age, sent = time.monotonic() - since, 0
        if table == COUNT and IPV4_DST in match:
            ends = (match.partition(field)[2][:4] for field in (IPV4_SRC, IPV4_DST))
            sent = int(self.rate(*ends) * age)
        length = 48 + len(match) + len(rest)
        return (
            struct.pack("!HBxIIH10xQQQ", length, table, int(age), 0, priority, cookie, 0, sent)
            + match
            + rest
        )

    def reply(self, xid, kind, entries):
        parts = [entries[at : at + 400] for at in range(0, len(entries), 400)] or [[]]
        for part in parts:
            self.send(
                MULTIPART + 1,
                xid,
                kind + struct.pack("!H4x", part is not parts[-1]) + b"".join(part),
            )


class Simulation:
    """A graph's switches on a thread of their own. They reconnect when hung up on."""

    def __init__(self, graph, port=6653):
        self.port, self.switches, self.hosts = port, {}, {}
        for node, kind in graph.nodes(data="kind"):
            if kind != "host":
                self.switches[node] = Switch(node, len(self.switches) + 1)
        for ends in graph.edges:
            near, far = sorted(ends, key=lambda node: node not in self.switches)
            switch = self.switches[near]
            number = len(switch.peers) + len(switch.hosts) + 1
            if peer := self.switches.get(far):
                there = len(peer.peers) + len(peer.hosts) + 1
                switch.peers[number], peer.peers[there] = (peer, there), (switch, number)
            else:
                address = (0x0A000000 + len(self.hosts) + 1).to_bytes(4, "big")
                switch.hosts[number] = b"\x02\x01" + address, address
                self.hosts[far] = switch, number
        links = sum(len(switch.peers) for switch in self.switches.values()) // 2
        self.size = {"switches": len(self.switches), "links": links}

    def __enter__(self):
        self.loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self.thread.start()
        self.tasks = []
        for switch in self.switches.values():
            self.connect(switch)
        return self

    def __exit__(self, *_):
        async def stop():
            for task in self.tasks:
                task.cancel()
            await asyncio.gather(*self.tasks, return_exceptions=True)
            await asyncio.sleep(0)

        asyncio.run_coroutine_threadsafe(stop(), self.loop).result(10)
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join()
        self.loop.close()

    def do(self, work, *args):
        """Runs `work` on the switches' thread, and gives its result."""

        async def call():
            return work(*args)

        return asyncio.run_coroutine_threadsafe(call(), self.loop).result(60)

    def connect(self, switch):
        """Gives a task; cancel it, through `do`, to take the switch away."""

        async def keep_connected():
            try:
                while True:
                    if switch.transport is None:
                        with contextlib.suppress(OSError):
                            await self.loop.create_connection(
                                lambda: switch, "127.0.0.1", self.port
                            )
                    await asyncio.sleep(0.5)
            finally:
                if switch.transport:
                    switch.transport.abort()

        switch.task = self.do(lambda: self.loop.create_task(keep_connected()))
        self.tasks.append(switch.task)
        return switch.task

    def ip(self, host):
        switch, port = self.hosts[host]
        return socket.inet_ntoa(switch.hosts[port][1])

    def announce(self, hosts=None):
        places = [self.hosts[host] for host in (self.hosts if hosts is None else hosts)]
        self.do(lambda: [switch.announce(port) for switch, port in places])

    def start_flows(self, pairs):
        def start():
            for src, dst in pairs:
                switch, port = self.hosts[src]
                switch.first_packet(port, socket.inet_aton(self.ip(dst)))

        self.do(start)

    def changes(self):
        """The rules and groups written or deleted, but for the rule that is renewed."""
        return self.do(
            lambda: self.total(FLOW_MOD) + self.total(GROUP_MOD) - self.total(REPORT_RULE)
        )

    def total(self, kind):
        return sum(switch.received[kind] for switch in self.switches.values())
