"""The table pipeline, as data.

A packet between switches carries one VLAN tag, which names its next stop: a VNF instance or,
after the last one, the destination's edge switch.
"""

from enum import IntEnum


class Table(IntEnum):
    ADMIT = 0  # known hosts enter untagged, fabric ports tagged; nothing else does
    CLASSIFY = 1  # which chain? The answer travels in the metadata
    COUNT = 2  # one byte counter per flow and chain, which no move touches
    ENTER = 3  # push the tag of the chain's first instance
    STOP = 4  # the tag names an instance here: visit it, take the next tag
    ROUTE = 5  # the chain is done: push the tag of the destination's switch
    FORWARD = 6  # equal-cost shortest paths toward the tag's switch
    DELIVER = 7  # out to the next hop that the sender chose


class Stage(IntEnum):
    """When a rule starts to matter, which decides when it may be added and removed."""

    PASSIVE = 1  # unreachable until some other rule points at it
    ROUTE = 2  # takes traffic as soon as it exists, and needs the passive rules
    ENTRY = 3  # takes traffic as soon as it exists, and needs the routes
    LOOSE = 4  # outside the compiled tables, as a flow's counter is: traffic is right without it


class Meter(IntEnum):
    """Limits on what a switch sends to the controller, where the switch has meters."""

    HOSTS = 1
    DISCOVERY = 2
    DROPS = 3
    ICMP_ERRORS = 4


class Priority(IntEnum):
    MISS = 0
    LAST = 1
    UNCARRIED = 10
    LOW = 100
    GATEWAY = 120
    GUARD = 150
    NORMAL = 200
    UNCONFIRMED = 210
    VNF = 250
    HIGH = 300
    MULTICAST = 301
    BROADCAST = 302
    CONTROL = 320
    RETURNED = 400
    DISCOVERY = 60000
    LINK = 60001
    ICMP_ERROR = 61000  # above the whole classifier


ETH_IP = 0x0800
ETH_IPV6 = 0x86DD
ETH_ARP = 0x0806
ETH_LLDP = 0x88CC
ETH_MARKER = 0x88B5  # for local experiments; VNFs pass it, as the agent probes them with it

UNTAGGED = 0
TAGGED = 0x1000
IN_PORT = 0xFFFFFFF8
CONTROLLER_PORT = 0xFFFFFFFD
"""A frame sent out of this port comes straight back as a packet-in from it."""

WHOLE_PACKET = 0xFFFF
LONGEST_PACKET = 0xFFE5
HEADERS_ONLY = 64
COUNTER_IDLE_SECONDS = 60
