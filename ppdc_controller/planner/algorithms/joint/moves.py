"""The steps that make a first layout, and those that disturb one whether or not they help."""

import random
from collections.abc import Sequence

import numpy as np

from ppdc_controller.model.fabric import Indices
from ppdc_controller.planner.algorithms.joint.layout import Layout, Placed
from ppdc_controller.planner.algorithms.joint.placer import ReplicaPlacer, around
from ppdc_controller.planner.algorithms.joint.relocate import relocate
from ppdc_controller.planner.arrays import NOWHERE, match_switches
from ppdc_controller.planner.effort import Effort


def start(
    placers: Sequence[ReplicaPlacer], capacity: Indices, effort: Effort, rng: random.Random
) -> Layout:
    """Keeps the existing replicas that still fit, and gives each chain one if there is room."""
    empty = layout = Layout(tuple(map(Placed, placers)), capacity, effort)
    order = sorted(range(len(placers)), key=lambda chain: placers[chain].precedence)
    required = [chain for chain in order if placers[chain].chain.required]
    for chain in order:
        layout = _keep(layout, chain)
    for chain in required:
        layout = admit(layout, chain, rng)
    if not all(layout.chains[chain].paths for chain in required):
        layout = _matched(empty, required)
        for chain in order[len(required) :]:
            layout = _keep(layout, chain)
    for chain in order[len(required) :]:
        layout = admit(layout, chain, rng)
    return layout


def admit(layout: Layout, chain: int, rng: random.Random) -> Layout:
    """With the replicas that the chain cannot do without, or with none if they have no room."""
    placer, kept = layout.chains[chain].placer, layout.chains[chain].paths
    for number in placer.needed if placer.pinned or not kept else ():
        if number not in kept:
            if (grown := add(layout, chain, rng, number, quickly=True)) is layout:
                return layout.changed(chain, {})
            layout = grown
    return layout


def add(
    layout: Layout,
    chain: int,
    rng: random.Random,
    number: int | None = None,
    hidden: int | None = None,
    quickly: bool = False,
) -> Layout:
    """With one more replica if there is room, less one place on the switch `hidden`."""
    placed, room = layout.chains[chain], layout.room.copy()
    placer, paths = placed.placer, placed.paths
    if number is None and paths and not placer.has_room(paths):
        return layout
    if hidden is not None:
        room[hidden] = max(0, room[hidden] - 1)
    number = placer.free_number(paths, rng) if number is None else number
    if layout.limits and paths and placer.pairs.seen.any():
        grown = _split(layout, chain, number, room, rng)
    else:
        path = placer.add(paths, number, room, layout.effort.deadline, rng)
        grown = layout.moved(chain, number, path) if path else layout
    if grown is layout or not layout.limits or hidden is not None:
        return grown
    return relocate(grown, chain, number, rng, quickly)


def rebuild(layout: Layout, rng: random.Random) -> Layout:
    """Takes out a few replicas and puts them back in another order, with a chain left out."""
    trial, replicas = layout, layout.numbers()
    removed = rng.sample(replicas, min(len(replicas), rng.choice((1, 2, 2, 3))))
    if removed and rng.random() < 0.5:
        placed = layout.chains[chain := removed[0][0]]
        spare = chain, placed.placer.least_useful(placed.paths)
        removed = [spare, *(each for each in removed[2:] if each != spare)]
    freed = [switch for chain, n in removed for switch in layout.chains[chain].paths[n]]
    for chain, number in removed:
        trial = trial.without(chain, number)
    # Deny one freed place to the first replica put back, so that another can take it.
    hidden = rng.choice(freed) if freed and rng.random() < 0.4 else None
    if out := layout.left_out():
        chain = rng.choice(out)
        removed += [(chain, number) for number in layout.chains[chain].placer.needed]
    rng.shuffle(removed)
    for done, (chain, number) in enumerate(removed):
        placer, paths = trial.chains[chain].placer, trial.chains[chain].paths
        if paths and not (placer.pinned or placer.has_room(paths)):
            continue
        if not (paths and not placer.pinned and rng.random() < 0.15):
            trial = add(trial, chain, rng, number if placer.pinned else None, hidden, True)
        hidden, paths = None, trial.chains[chain].paths
        # A further replica may be worth more than the place that the next would take back.
        rivals = any(other != chain for other, _ in removed[done:])
        if rivals and placer.has_room(paths) and rng.random() < 0.3:
            trial = add(trial, chain, rng)
    for chain in sorted({chain for chain, _ in removed}):
        placer, paths = trial.chains[chain].placer, trial.chains[chain].paths
        if len(paths) < len(placer.needed):
            if placer.chain.required:
                return layout
            trial = trial.changed(chain, {})
        elif placer.has_room(paths) and rng.random() < 0.5:
            trial = add(trial, chain, rng)
    return trial


def stir(layout: Layout, rng: random.Random) -> Layout:
    """Under limits: drops or adds a replica, or moves some pairs or VNFs at random."""
    chain, number = rng.choice(layout.numbers())
    placed, before = layout.chains[chain], layout
    if len(placed.paths) > 1 and not placed.placer.pinned and rng.random() < 0.3:
        layout = layout.without(chain, number)
    if rng.random() < 0.5:
        layout = add(layout, chain, rng)
    paths, choice = layout.chains[chain].paths, layout.chains[chain].choice.copy()
    if len(paths) > 1 and len(choice) and rng.random() < 0.5:
        if rng.random() < 0.3:
            a, b = rng.sample(list(paths), 2)
            choice = np.where(choice == a, b, np.where(choice == b, a, choice))
        for _ in range(rng.choice((1, 2, 3, 8))):
            choice[rng.randrange(len(choice))] = rng.choice(list(paths))
        layout = layout.changed(chain, paths, choice)
    if layout is before or rng.random() < 0.3:
        for _ in range(rng.randint(1, 4)):
            layout = _displace(layout, rng)
    return layout


def deal(layout: Layout, rng: random.Random) -> Layout:
    """With as many replicas as fit, and pairs of like size dealt to them in turn.

    Each replica then draws on all of its links, which those that serve one area cannot.
    """
    for chain in range(len(layout.chains)):
        while layout.chains[chain].paths and layout.effort.left():
            if (more := add(layout, chain, rng, quickly=True)) is layout:
                break
            layout = more
        placed = layout.chains[chain]
        if len(placed.paths) > 1 and (rates := placed.placer.pairs.totals.sum(axis=0)).any():
            order = np.argsort(rates > rates.max() / 8, kind="stable")
            choice = np.empty_like(placed.choice)
            choice[order] = np.resize(list(placed.paths), len(order))
            layout = layout.changed(chain, placed.paths, choice)
    return layout


def _keep(layout: Layout, chain: int) -> Layout:
    placer = layout.chains[chain].placer
    for number in placer.existing:
        path = placer.origins(number)
        if NOWHERE not in path and placer.move_cost(number, path) < np.inf:
            trial = layout.moved(chain, number, path)
            layout = trial if trial.room.min() >= 0 else layout
    return layout


def _matched(empty: Layout, chains: list[int]) -> Layout:
    """A feasible layout by bipartite matching, for when placing one by one runs out of room."""
    placers = {chain: empty.chains[chain].placer for chain in chains}
    costs = {(c, n): placer.move_costs(n) for c, placer in placers.items() for n in placer.needed}
    chosen = iter(match_switches(np.concatenate(list(costs.values())), empty.room).tolist())
    layout = empty
    for (chain, number), rows in costs.items():
        layout = layout.moved(chain, number, [next(chosen) for _ in rows])
    return layout


def _split(layout: Layout, chain: int, number: int, room: Indices, rng: random.Random) -> Layout:
    """With a replica for its part of the pairs, around one that is busy or breaks a hard limit."""
    placed, limits = layout.chains[chain], layout.limits[chain]
    pairs, rates = limits.pairs, limits.pairs.totals.sum(axis=0)
    odds = rates / rates.sum() if rates.any() else pairs.seen.astype(float)
    for n, each in placed.replicas.items():
        if each.own[0]:
            own = limits.hard & (np.arange(len(limits.hard)) >= limits.width)
            tolls = limits.tolls(placed.paths[n], own.astype(float)) * each.served.chosen
            odds += 4 * tolls / (tolls.sum() or 1)
    seed = rng.choices(range(len(odds)), odds.tolist())[0]
    ends, order = around(pairs.reach, pairs.client[0], pairs.server[0], seed)
    count = np.searchsorted(rates[order].cumsum(), rates.sum() / (len(placed.paths) + 1), "right")
    choice, path = placed.choice.copy(), []
    choice[order[: max(count, 1) if rates.any() else 1]] = number
    for costs in placed.placer.move_costs(number):
        if not len(free := np.flatnonzero(np.isfinite(costs) & (room > 0))):
            return layout
        path.append(int(free[(ends[free] + costs[free] / (rates.sum() or 1)).argmin()]))
        room[path[-1]] -= 1
    return layout.changed(chain, {**placed.paths, number: tuple(path)}, choice)


def _displace(layout: Layout, rng: random.Random) -> Layout:
    """Puts a VNF on a random switch; if that is full, it changes places with one there."""
    layout.effort.spend(0)
    slots = [
        (chain, number, j, switch)
        for chain, number in layout.numbers()
        for j, switch in enumerate(layout.chains[chain].paths[number])
    ]
    chain, number, j, source = rng.choice(slots)
    allowed = np.isfinite(layout.chains[chain].placer.move_costs(number)[j])
    target = rng.choice(np.flatnonzero(allowed).tolist())
    moves = [(chain, number, j, target)]
    if layout.room[target] < 1:
        chain, number, j, _ = rng.choice([each for each in slots if each[3] == target])
        if np.isinf(layout.chains[chain].placer.move_costs(number)[j, source]):
            return layout
        moves.append((chain, number, j, source))
    for chain, number, j, switch in moves:
        path = layout.chains[chain].paths[number]
        layout = layout.moved(chain, number, (*path[:j], switch, *path[j + 1 :]))
    return layout
