"""Placements as users' code reads and writes them: {chain: [each replica's switches]}."""

import itertools
import numbers
import reprlib
from collections.abc import Iterable, Mapping, Set
from typing import Any

from ppdc_controller.model.chain import MAX_REPLICAS, MAX_VNFS, Chain
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.placement import Placement, Slot
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.problem import PlacementProblem

_Row = list[Any]  # one replica's switches, with None for a VNF that has none


def by_chain(chains: Iterable[Chain], placement: Placement) -> dict[str, list[_Row]]:
    found = {chain.name: list(_rows(chain, placement).values()) for chain in chains}
    return {name: rows for name, rows in found.items() if rows}


def by_slot(problem: PlacementProblem, answer: Any) -> Placement:
    """Raises InputError for a wrong shape or name. Whether it is allowed is not checked here.

    A chain that is pinned, or that the answer leaves out, stays where it is. An optional chain
    with an empty list has no replica.
    """
    given = _by_name(problem, answer)
    placement: dict[Slot, str] = {}
    for chain in problem.chains:
        rows = now = _rows(chain, problem.current)
        if chain.name in given:
            rows = _numbered(chain, _replicas(problem, chain, given[chain.name]), now)
        if now and chain.name in problem.pinned:
            rows = {
                number: [at or new for at, new in zip(row, rows.get(number, row), strict=True)]
                for number, row in now.items()
            }
        for number, row in sorted(rows.items()):
            placement.update((s, at) for s, at in zip(chain.slots(number), row, strict=True) if at)
    return placement


def _rows(chain: Chain, placement: Placement) -> dict[int, _Row]:
    used = sorted({slot.replica for slot in placement if slot.chain == chain.name})
    return {n: [placement.get(slot) for slot in chain.slots(n)] for n in used if n < chain.replicas}


def _by_name(problem: PlacementProblem, answer: Any) -> Mapping[str, Any]:
    names = [chain.name for chain in problem.chains]
    if isinstance(answer, Plan):
        answer = answer.placement
    if not isinstance(answer, Mapping):
        if len(names) == 1:
            return {names[0]: answer}
        raise InputError(
            f"with {len(names)} chains, a placement must be {{chain: [each replica's switches]}}, "
            f"not {reprlib.repr(answer)}"
        )
    if answer and all(isinstance(key, Slot) for key in answer):
        return by_chain(problem.chains, answer)
    for name in answer:
        if name not in names:
            raise InputError(f"unknown chain {name!r}; the chains are {', '.join(names)}")
    return answer


def _replicas(problem: PlacementProblem, chain: Chain, given: Any) -> list[_Row]:
    items, name = _listed(given, chain), chain.name
    if not items and not chain.required:
        return []
    is_nested = bool(items) and all(_is_list(item) for item in items)
    rows = [_listed(item, chain) for item in items] if is_nested else [items]
    if len(rows) > chain.replicas:
        raise InputError(f"{len(rows)} replicas of chain {name}, which may have {chain.replicas}")
    for row in rows:
        if len(row) != len(chain.vnfs):
            raise InputError(f"{len(row)} switches for {len(chain.vnfs)} VNFs in chain {name}")
    return [[_switch(problem, each) for each in row] for row in rows]


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _listed(value: Any, chain: Chain) -> list[Any]:
    # The keys of a dict have an order, and a set has none.
    if not _is_list(value) or (isinstance(value, Set) and not hasattr(value, "__reversed__")):
        raise InputError(
            f"the switches of chain {chain.name} must be a list, not {reprlib.repr(value)}"
        )
    return list(itertools.islice(value, max(MAX_REPLICAS, MAX_VNFS) + 1))  # it may never end


def _switch(problem: PlacementProblem, name: Any) -> str | None:
    if name is None:
        return None
    if not isinstance(name, str | numbers.Integral):
        raise InputError(f"{reprlib.repr(name)} is not the name of a switch")
    return problem.fabric.switches[problem.fabric.locate(str(name))]


def _numbered(chain: Chain, rows: list[_Row], now: dict[int, _Row]) -> dict[int, _Row]:
    """A replica that has not changed keeps its number, so reordering a list moves nothing."""
    numbered: dict[int, _Row] = {}
    changed = []
    for row in rows:
        same = next((n for n, old in now.items() if old == row and n not in numbered), None)
        if same is None:
            changed.append(row)
        else:
            numbered[same] = row
    free = (n for n in dict.fromkeys([*now, *range(chain.replicas)]) if n not in numbered)
    return numbered | dict(zip(free, changed, strict=False))
