"""VLAN ids for the stops that packets are sent to."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from functools import cache, lru_cache
from typing import NamedTuple

from ppdc_controller.model.errors import InfeasibleError
from ppdc_controller.steering.rules import digest
from ppdc_controller.steering.wiring import Wiring

TAG_COUNT = 4094


class TagBlock(NamedTuple):
    """The tags that one mask can match: `size` is a power of two, and divides `first`."""

    first: int
    size: int

    @classmethod
    def around(cls, tags: Sequence[int], at_least: int = 1) -> "TagBlock":
        size = 1 << max((min(tags) ^ max(tags)).bit_length(), (at_least - 1).bit_length())
        return cls(tags[0] & -size, size)

    @property
    def tags(self) -> range:
        return range(self.first, self.first + self.size)

    def halves(self) -> tuple["TagBlock", "TagBlock"]:
        half = self.size // 2
        return TagBlock(self.first, half), TagBlock(self.first + half, half)


@cache
def wider(block: TagBlock) -> tuple[TagBlock, ...]:
    """The blocks that contain this one, smallest first."""
    sizes = (1 << bits for bits in range(block.size.bit_length(), TAG_COUNT.bit_length()))
    return tuple(TagBlock.around([block.first], size) for size in sizes)


EDGE_TAGS = TagBlock(2048, 2048)
"""Instances take the other half, so that no masked rule matches their tags while it has room."""


def edge_stop(switch: int) -> str:
    return f"edge/{switch:x}"


class Tags:
    """Gives each stop a tag. When none is free, it takes back the least recently used.

    A packet in flight or a switch that was out of touch may still use an old tag. While the tag
    keeps its meaning, that packet cannot reach the wrong stop.

    Edge switches with the same neighbours, as those of a pod are, get tags from one block.
    """

    def __init__(self, known: Mapping[str, int] | None = None) -> None:
        self.known = dict(known or {})  # replaced whole, so another thread may read it
        self._in_use: set[str] = set()

    def assign(
        self,
        instances: Iterable[str],
        edges: Sequence[int] = (),
        wiring: Wiring | None = None,
        arrivals: Mapping[int, int] | None = None,
    ) -> dict[str, int]:
        """`arrivals` has the tags that switches still take for their own, with those switches."""
        wanted = dict.fromkeys([*map(edge_stop, edges), *instances])
        pool = _Pool(self.known)
        for tag, switch in (arrivals or {}).items():
            if tag not in pool.stops:  # another controller gave it out
                stop = edge_stop(switch)
                pool.give(_former(tag) if stop in pool.tags else stop, tag)
        busy = self._in_use | wanted.keys() | {pool.stops[tag] for tag in arrivals or ()}
        if len(busy) > TAG_COUNT:
            raise InfeasibleError(
                f"out of VLAN tags: VNF instances and edge switches need {len(busy)}, "
                f"and there are {TAG_COUNT}"
            )
        pool.busy = {pool.tags[stop] for stop in busy if stop in pool.tags}
        if wiring:
            _gather(pool, edges, wiring, spare=TAG_COUNT - len(busy))
        for stop in wanted:
            pool.give(stop, pool.tags.get(stop) or pool.any_free(stop))
        self._in_use, self.known = set(wanted), pool.tags
        return {stop: pool.tags[stop] for stop in wanted}


def _former(tag: int) -> str:
    """Stands for an edge switch that has another tag now."""
    return f"former/{tag}"


class _Pool:
    def __init__(self, known: Mapping[str, int]) -> None:
        self.tags = dict(known)  # least recently used first
        self.stops = {tag: stop for stop, tag in known.items()}
        self.busy: set[int] = set()
        self._recency = {tag: i for i, tag in enumerate(known.values(), start=1)}

    def give(self, stop: str, tag: int) -> None:
        if (old := self.tags.pop(stop, tag)) != tag:
            self.tags[_former(old)], self.stops[old] = old, _former(old)
        self.tags.pop(self.stops.get(tag, stop), None)
        self.tags[stop], self.stops[tag] = tag, stop
        self.busy.add(tag)

    def recency(self, tag: int) -> int:
        return self._recency.get(tag, 0)

    def free(self, tags: Iterable[int]) -> list[int]:
        """The unused ones in the order given, then the least recently used."""
        return sorted((t for t in tags if t <= TAG_COUNT and t not in self.busy), key=self.recency)

    def any_free(self, stop: str) -> int:
        # Starting from a hash makes an instance's tag all but independent of history.
        start = digest(stop, 32) % (EDGE_TAGS.first - 1) + 1
        if start not in self.stops:
            return start
        own_half = *range(start, EDGE_TAGS.first), *range(1, start)
        return (self.free(own_half) or self.free(reversed(EDGE_TAGS.tags)))[0]

    def free_block(self, usual: TagBlock, reserved: Set[int]) -> TagBlock | None:
        """Of the size of `usual`, and that one unless another has been unused for longer."""
        blocks = usual, *(TagBlock(first, usual.size) for first in EDGE_TAGS.tags[:: usual.size])
        taken = self.busy | reserved
        return min(
            (b for b in blocks if b.tags[-1] <= TAG_COUNT and taken.isdisjoint(b.tags)),
            key=lambda block: max(map(self.recency, block.tags)),
            default=None,
        )


def _gather(pool: _Pool, edges: Sequence[int], wiring: Wiring, spare: int) -> None:
    """Puts each pod in a block of its own, if there is one. `spare` tags may be spent on that.

    A pod's tags change only if a far switch has a tag among them, so a lost link changes none.
    """
    neighbours = wiring.neighbours
    owners = {pool.tags[stop]: edge for edge in edges if (stop := edge_stop(edge)) in pool.tags}
    pods: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for edge in edges:
        pods[wiring.twins[edge]].append(edge)
    reserved: set[int] = set()
    homeless = []
    for twins, members in pods.items():
        tags = [pool.tags[stop] for stop in map(edge_stop, members) if stop in pool.tags]
        newcomers = [edge for edge in members if edge_stop(edge) not in pool.tags]
        if tags and min(tags) in EDGE_TAGS.tags:
            home = TagBlock.around(tags, min(len(twins), EDGE_TAGS.size))
            span = home if newcomers else TagBlock.around(tags)
            others = (neighbours[owners[tag]] for tag in span.tags if tag in owners)
            free = pool.free(home.tags) if newcomers else []
            if len(free) >= len(newcomers) and not any(
                other and neighbours[twins[0]].isdisjoint(other) for other in others
            ):
                _seat(pool, newcomers, twins, home)
                reserved.update(home.tags)
                continue
        homeless.append((twins, members, len(tags)))
    for twins, members, replaced in homeless:
        if replaced <= spare and (block := pool.free_block(_layout(wiring)[twins], reserved)):
            spare -= replaced
            reserved.update(block.tags)
            _seat(pool, members, twins, block)


def _seat(pool: _Pool, edges: Iterable[int], twins: tuple[int, ...], block: TagBlock) -> None:
    for edge in edges:
        usual = block.first + twins.index(edge) % block.size
        pool.give(edge_stop(edge), pool.free([usual, *block.tags])[0])


@lru_cache(maxsize=1)
def _layout(wiring: Wiring) -> dict[tuple[int, ...], TagBlock]:
    """A block for each set of twins, so that tags do not depend on which host came first.

    Those with the fewest links come first, as the edge is among them.
    """
    blocks, end = {}, EDGE_TAGS.first
    for twins in sorted(
        set(wiring.twins.values()), key=lambda t: (len(wiring.neighbours[t[0]]), t)
    ):
        size = TagBlock.around([0], len(twins)).size
        blocks[twins] = TagBlock(end + -end % size, size)
        end = blocks[twins].tags.stop
    return blocks
