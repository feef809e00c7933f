"""The requests that repeat a tracked connection in another table, and which of them to apply."""

import socket
import sys
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from functools import cache, lru_cache
from itertools import filterfalse

from ppdc_controller.agent.netlink import (
    CREATE,
    EXCLUSIVE,
    Message,
    Netlink,
    attribute,
    fields,
    kind_of,
    parse,
    request,
)
from ppdc_controller.agent.transfer.half import PairFilter
from ppdc_controller.vnf_types.conntrack.keys import AddressPair, Translator
from ppdc_controller.vnf_types.conntrack.translations import (
    Clients,
    addresses,
    is_tcp,
    translated,
    translation,
)

_NEW, GET, _DELETE = 0x100, 0x101, 0x102
WRITES = (_NEW, _DELETE)
# Removals are not mirrored: an entry also expires where its packets have stopped passing.
NEW_AND_UPDATED = 0b11
_ORIGINAL, _REPLY, _STATUS, _PROTOCOL_STATE, _TIMEOUT, _MARK, _ZONE = 1, 2, 3, 4, 7, 8, 18
_NAT_SRC, _NAT_DST = 6, 13
_LASTING = _REPLY, _STATUS, _MARK, _NAT_SRC, _NAT_DST
_REPLIED, _ASSURED, _REPLIED_ASSURED_CONFIRMED, _TRANSLATED = 0b10, 0b100, 0b1110, 0b110000
_TCP, _TCP_STATE, _TCP_FLAGS = 1, 1, 4
_SYN_SENT, _ANSWERED, _ESTABLISHED, _CLOSING, _TIME_WAIT, _RESET = 1, 2, 3, range(4, 9), 7, 8
_CLOSE_SEEN = attribute(_TCP_FLAGS, bytes([4, 4]))  # the flag and its mask
# Linux's timeouts for an established connection: while data is under way, and otherwise.
_BUSY_SECONDS, _IDLE_SECONDS = 300, 5 * 86400
_PROTOCOL_NEST = attribute(_PROTOCOL_STATE, b"", nested=True)[2:]
_CLOSE_ENOUGH = 0.99
_EVERYTHING = PairFilter(None)
# Linux keeps a closed connection for 120 s. A lost FIN is sent again within the first few.
_LONG_CLOSED_SECONDS, _JUST_CLOSED_SECONDS = 115, 10
_IN_TIME_WAIT = attribute(_TCP_STATE, bytes([_TIME_WAIT]))


def is_long_closed(record: bytes) -> bool:
    """Such entries are most of a busy table, and no packet needs them."""
    entry = fields(record)
    return _tcp_state(entry) == _TIME_WAIT and _timeout(entry) < _LONG_CLOSED_SECONDS


def is_in_time_wait(record: bytes) -> bool:
    """Quick enough for every entry of a busy table: the state is its nest's first attribute."""
    at = record.find(_IN_TIME_WAIT)
    return at >= 8 and record[at - 6 : at - 4] == _PROTOCOL_NEST


def latest(events: Iterable[Message]) -> list[tuple[bytes, bool]]:
    """The record of each TCP connection's last event, and whether one of them opened it.

    So the further a mirror is behind, the less work an event is.
    """
    found: dict[bytes | int, tuple[bytes, bool]] = {}
    for number, event in enumerate(events):
        entry = fields(event.body)
        key = _identity(entry) if _PROTOCOL_STATE in entry else number
        _, opened = found.pop(key, (b"", False))
        found[key] = event.body, opened or bool(event.flags & CREATE)
    return list(found.values())


def repeat(
    record: bytes,
    traffic: PairFilter,
    clients: Clients | None,
    final: bool = False,
    opened: bool = False,
) -> list[bytes]:
    """The requests that repeat a kernel's record in another table. A `final` copy only creates."""
    entry = fields(record)
    state = _tcp_state(entry)
    src, dst = addresses(entry[_ORIGINAL])
    if not traffic.covers(src, dst):
        return []
    family = socket.AF_INET if len(src) == 4 else socket.AF_INET6
    key = _key(entry, _ORIGINAL)
    status = int.from_bytes(entry[_STATUS], "big")
    if state is None and is_tcp(entry[_ORIGINAL]):
        return []  # an event that changed no state; an entry without one would pass any ACK
    if state == _RESET and not status & _ASSURED:
        # A failed handshake, whose client is about to try again with the same ports.
        return [] if final else [request(_DELETE, family, key)]
    # An unanswered entry has no news, and its short timeout would cut a later state short.
    # The ACK of a server in TIME-WAIT counts as a reply, but is no answer.
    update = not final and bool(status & _REPLIED) and state != _SYN_SENT
    body = attribute(_STATUS, (status & _REPLIED_ASSURED_CONFIRMED).to_bytes(4, "big"))
    body += attribute(_TIMEOUT, _timeout_for_copy(entry, state).to_bytes(4, "big"))
    if any(mark := entry.get(_MARK, b"")):
        if clients:
            clients.introduce(mark)
        body += attribute(_MARK, mark)
    changes = []
    if protocol := entry.get(_PROTOCOL_STATE):
        if state in _CLOSING:  # without this flag, a SYN with the same ports opens nothing
            protocol = attribute(_TCP, fields(protocol)[_TCP] + _CLOSE_SEEN, nested=True)
        body += attribute(_PROTOCOL_STATE, protocol, nested=True)
        if opened:  # the other side may still hold a closed connection with these ports
            changes.append(request(_DELETE, family, key))
    if not status & _TRANSLATED:
        body = key + body + attribute(_REPLY, entry[_REPLY], nested=True)
        return [*changes, request(_NEW, family, body, CREATE if update else CREATE | EXCLUSIVE)]
    answer = _key(entry, _REPLY)  # either tuple finds an entry
    if opened:  # or it may have taken an early reply for a connection of its own
        changes.append(request(_DELETE, family, answer))
    if update:
        # Apart, since the kernel refuses an update that names a translation. It goes by the
        # reply, so that it misses an entry that translates the same ports otherwise.
        changes.append(request(_NEW, family, answer + body))
    body = key + body + translation(entry[_ORIGINAL], entry[_REPLY])
    return [*changes, request(_NEW, family, body, CREATE | EXCLUSIVE)]


def repeat_for_standby(record: bytes, clients: Clients, opened: bool, grace: int) -> list[bytes]:
    """Like `repeat`, for a table that no packet refreshes: an open entry lasts `grace` s longer."""
    entry = fields(record)
    state, seconds = _tcp_state(entry), _timeout(entry)
    if state in (_TIME_WAIT, _RESET):
        seconds = min(seconds, _JUST_CLOSED_SECONDS)
    elif state not in (_SYN_SENT, _ESTABLISHED):  # a balancer relies on the first one's timeout
        seconds += grace
    timeout = attribute(_TIMEOUT, seconds.to_bytes(4, "big"))
    requests = repeat(record + timeout, _EVERYTHING, clients, opened=opened)
    if not requests or state is not None:
        return requests
    family = _family(entry)
    if opened:  # the copy of an earlier flow with these ports outlives its original
        return [request(_DELETE, family, _key(entry, _ORIGINAL)), *requests]
    if not int.from_bytes(entry[_STATUS], "big") & _REPLIED:  # which `repeat` never updates
        requests.append(request(_NEW, family, _key(entry, _REPLY) + timeout))
    return requests


def forgotten(records: Iterable[bytes], named: Container[bytes]) -> Iterator[bytes]:
    """Deletes the established connections whose tuple is not among these `first_attribute`s.

    They would stay for days. Any other entry soon expires.
    """
    for entry in map(fields, filterfalse(is_in_time_wait, records)):
        way = _REPLY if int.from_bytes(entry[_STATUS], "big") & _TRANSLATED else _ORIGINAL
        if _tcp_state(entry) == _ESTABLISHED and _key(entry, way) not in named:
            yield request(_DELETE, _family(entry), _key(entry, _ORIGINAL))


def applicable(requests: Iterable[bytes], behaviour: Translator) -> list[bytes]:
    """Leaves out the connections that an instance with these keys would translate otherwise.

    A sender that keeps its socket would refresh such an entry for ever.
    """

    @cache
    def is_right(*pairs: tuple[bytes, ...]) -> bool:
        sent, seen = (AddressPair(*map(socket.inet_ntoa, pair)) for pair in pairs)
        return behaviour.would_translate(sent, seen)

    def fits(made: bytes) -> bool:
        flags, family, entry = parse(made)
        if not flags & CREATE or family != socket.AF_INET:
            return True
        sent = addresses(entry[_ORIGINAL])
        return is_right(sent, translated(entry) or sent)

    return list(filter(fits, requests))


def opened_keys(event: Message) -> list[bytes]:
    """Both tuples of the TCP connection that this event opens, as requests name them."""
    if not event.flags & CREATE or _PROTOCOL_STATE not in (entry := fields(event.body)):
        return []
    return [attribute(_ORIGINAL, entry[way], nested=True) for way in (_ORIGINAL, _REPLY)]


def first_attribute(made: bytes) -> bytes:
    """That of a request from `repeat` is the tuple by which it finds its entry."""
    return made[20 : 20 + int.from_bytes(made[20:22], sys.byteorder)]


def settle(table: Netlink, made: bytes) -> list[bytes]:
    """What to do for another instance's request about ports that were also opened in `table`.

    A live connection stays, unless it has no answer and the other instance's has one.
    """
    flags, family, entry = parse(made)
    key, held = _key(entry, _ORIGINAL), None
    with suppress(FileNotFoundError):
        held = _tcp_state(table.get(GET, family, key))
    if kind_of(made) == _DELETE:
        return [] if held in (_SYN_SENT, _ANSWERED, _ESTABLISHED) else [made]
    if flags & EXCLUSIVE and held == _SYN_SENT and _tcp_state(entry) in (_ANSWERED, _ESTABLISHED):
        return [request(_DELETE, family, key), made]
    return [made]


def corrected(table: Netlink, creations: Iterable[bytes]) -> list[bytes]:
    """Creates what the table lacks, and lengthens the timeouts that are too short.

    A packet that only refreshes an entry raises no event, so a mirror's timeouts fall behind.
    """
    wanted = [(made, *parse(made)[1:]) for made in creations]
    found = table.find([request(GET, family, _key(each, _ORIGINAL)) for _, family, each in wanted])
    entries = {_identity(entry): entry for entry in map(fields, found)}
    changes = []
    for made, family, entry in wanted:
        if not (held := entries.get(_identity(entry))):
            changes.append(made)
            continue
        is_short = _timeout(held) + 1 < _CLOSE_ENOUGH * _timeout(entry)
        if is_short and _tcp_state(held) == _tcp_state(entry):
            key = _key(entry, _ORIGINAL)
            changes.append(request(_NEW, family, key + attribute(_TIMEOUT, entry[_TIMEOUT])))
    return changes


def summary(made: bytes) -> tuple[object, ...] | None:
    """The connection that a request creates or deletes, then all it says but for the timeout."""
    flags, _, entry = parse(made)
    if kind_of(made) != _DELETE and not flags & CREATE:
        return None
    return _identity(entry), _tcp_state(entry), *map(entry.get, _LASTING)


def identity(record: bytes) -> bytes:
    return _identity(fields(record))


def _family(entry: dict[int, bytes]) -> int:
    return socket.AF_INET if len(addresses(entry[_ORIGINAL])[0]) == 4 else socket.AF_INET6


def _identity(entry: dict[int, bytes]) -> bytes:
    return entry.get(_ORIGINAL, b"") + entry.get(_ZONE, b"")


def _key(entry: dict[int, bytes], way: int) -> bytes:
    """The attributes that find an entry by one of its tuples. A program's rules may use zones."""
    key = attribute(_ORIGINAL, entry[way], nested=True)
    return key + attribute(_ZONE, entry[_ZONE]) if _ZONE in entry else key


def _tcp_state(entry: dict[int, bytes]) -> int | None:
    return _read_tcp_state(entry.get(_PROTOCOL_STATE, b""))


@lru_cache(maxsize=1024)
def _read_tcp_state(protocol: bytes) -> int | None:
    tcp = fields(protocol).get(_TCP)
    return fields(tcp)[_TCP_STATE][0] if tcp else None


def _timeout(entry: dict[int, bytes]) -> int:
    return int.from_bytes(entry.get(_TIMEOUT, b""), "big")


def _timeout_for_copy(entry: dict[int, bytes], state: int | None) -> int:
    seconds = _timeout(entry)
    if state == _ESTABLISHED and seconds <= _BUSY_SECONDS:
        return _IDLE_SECONDS  # the acknowledgement that restores this may pass the other instance
    return seconds + 1  # the kernel rounds down, which would leave a handshake no time at all
