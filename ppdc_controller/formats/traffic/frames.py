"""The IP addresses in a captured frame. Nothing after them is decoded, so it may be cut off."""

from dpkt import ethernet, pcap

NOT_IP = "not IP"
NOT_UNICAST = "broadcast or multicast"
TOO_SHORT = "cut off before the addresses"

_LINKTYPE_RAW, _LINKTYPE_LOOP = 101, 108  # dpkt has the numbers that a system uses, not a file
# Where the EtherType is, and where the payload starts.
_TYPED = {pcap.DLT_EN10MB: (12, 14), pcap.DLT_LINUX_SLL: (14, 16), pcap.DLT_LINUX_SLL2: (0, 20)}
_UNTYPED = {pcap.DLT_NULL: 4, _LINKTYPE_LOOP: 4}
_UNTYPED |= dict.fromkeys((_LINKTYPE_RAW, 12, 14, pcap.DLT_IPV4, pcap.DLT_IPV6), 0)
_VLAN = {ethernet.ETH_TYPE_8021Q, ethernet.ETH_TYPE_8021AD, ethernet.ETH_TYPE_QINQ1}
_IP = {ethernet.ETH_TYPE_IP, ethernet.ETH_TYPE_IP6}
_PPP_IP = (b"\x00\x21", b"\x00\x57")


def addresses(link: int, frame: bytes) -> tuple[bytes, bytes] | str:
    """The source and the destination, or why the frame is not traffic between two hosts."""
    try:
        if link in _TYPED:
            if (at := _ip_header(frame, *_TYPED[link])) is None:
                return NOT_IP
            if _is_for_many(link, frame):
                return NOT_UNICAST
        elif (at := _UNTYPED.get(link)) is None:
            return f"of link type {link}, which is not Ethernet, Linux cooked, loopback or raw IP"
        version = frame[at] >> 4
    except IndexError:
        return TOO_SHORT
    if version == 4:
        src, dst, size, multicast = frame[at + 12 : at + 16], frame[at + 16 : at + 20], 4, 224
    elif version == 6:
        src, dst, size, multicast = frame[at + 8 : at + 24], frame[at + 24 : at + 40], 16, 255
    else:
        return NOT_IP
    if len(dst) < size:
        return TOO_SHORT
    # Anonymised traces have hosts in 240/4, above the multicast addresses.
    if multicast <= dst[0] < multicast + 16 or dst == b"\xff\xff\xff\xff":
        return NOT_UNICAST
    return src, dst


def _ip_header(frame: bytes, type_at: int, at: int) -> int | None:
    kind = frame[type_at] << 8 | frame[type_at + 1]
    while kind in _VLAN:
        kind, at = frame[at + 2] << 8 | frame[at + 3], at + 4
    if kind in _IP:
        return at
    if kind == ethernet.ETH_TYPE_MPLS:
        while not frame[at + 2] & 1:  # the bottom of the stack
            at += 4
        return at + 4
    if kind == ethernet.ETH_TYPE_PPPoE and frame[at + 6 : at + 8] in _PPP_IP:
        return at + 8
    return None


def _is_for_many(link: int, frame: bytes) -> bool:
    """Only the link layer shows that an address is a subnet's broadcast address."""
    if link == pcap.DLT_EN10MB:
        return frame.startswith(b"\xff" * 6)
    return frame[1 if link == pcap.DLT_LINUX_SLL else 10] == 1  # PACKET_BROADCAST
