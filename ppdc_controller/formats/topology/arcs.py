"""Files that list a link once in each direction."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

RETURN_ARC = "return_arc"
"""The attribute of a link that is only the other direction of an earlier one."""

Link = tuple[Any, Any, dict[str, Any]]


def with_return_arcs(arcs: Iterable[Link]) -> Iterator[Link]:
    unpaired: Counter[tuple[Any, Any]] = Counter()
    for u, v, data in arcs:
        if unpaired[v, u]:
            unpaired[v, u] -= 1
            yield u, v, data | {RETURN_ARC: True}
        else:
            unpaired[u, v] += 1
            yield u, v, data
