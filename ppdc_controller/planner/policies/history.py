"""Past traffic, as mean rates over several lengths of time."""

from dataclasses import dataclass, replace

import numpy as np

from ppdc_controller.model.demand import Demand
from ppdc_controller.model.fabric import Fabric, Floats, Indices
from ppdc_controller.planner.problem import PlacementProblem

MAX_PAIRS = 200_000
_NEGLIGIBLE = 1e-9  # of the traffic
_NEW = 30  # times its mean rate
_GONE = -1


@dataclass(frozen=True, eq=False)
class History:
    """Hosts that attach alike count as one, so its size does not grow with hosts or flows.

    `keys` holds a code for each chain, direction and pair of the fabric's groups of endpoints.
    `rates` has a row for each of `memories`, the seconds in which a sample fades to 1/e, and
    `spans` says how many seconds of traffic each row stands for. `latest` has the last sample.
    `changed` says that most traffic, in the last two samples, was on pairs that had been quiet.
    """

    fabric: Fabric
    chains: tuple[str, ...]
    memories: Floats
    spans: Floats
    keys: Indices
    rates: Floats
    latest: Floats
    changed: bool = False

    @classmethod
    def empty(cls, fabric: Fabric, memories: Floats) -> "History":
        rates = np.zeros((len(memories), 0))
        return cls(fabric, (), memories, rates.sum(axis=1), np.zeros(0, np.intp), rates, rates[0])

    def after(self, problem: PlacementProblem, elapsed: float, seconds: float) -> "History":
        """The history `elapsed` seconds later, with the problem's rates for `seconds` of them."""
        old, demand = self._carried_to(problem), problem.demand
        faded = self.spans * np.exp(-elapsed / self.memories)
        spans = faded + seconds
        busy, group = demand.rate > 0, problem.fabric.group
        numbers = np.array(_positions(demand.chains, old.chains), np.intp)
        columns = numbers[demand.chain], demand.reply, group[demand.src], group[demand.dst]
        new = np.ravel_multi_index([column[busy] for column in columns], old._shape)
        keys, where = np.unique(np.concatenate([old.keys, new]), return_inverse=True)
        before, now = where[: len(old.keys)], where[len(old.keys) :]
        latest = np.bincount(now, demand.rate[busy], len(keys)).astype(float)
        rates = np.outer(seconds / spans, latest)
        for row, weight in enumerate(faded / spans):
            rates[row] += np.bincount(before, old.rates[row] * weight, len(keys))
        totals = rates.sum(axis=1, keepdims=True)
        share = (rates / np.where(totals > 0, totals, 1)).max(axis=0)
        kept = np.flatnonzero(share > _NEGLIGIBLE)
        if len(kept) > MAX_PAIRS:
            kept = kept[np.argpartition(share[kept], -MAX_PAIRS)[-MAX_PAIRS:]]
        lasting = np.minimum(latest, np.bincount(before, old.latest, len(keys)))
        changed = bool(lasting[latest > _NEW * rates[-1]].sum() > latest.sum() / 2)
        return History(
            old.fabric,
            old.chains,
            self.memories,
            spans,
            keys[kept],
            rates[:, kept],
            latest[kept],
            changed,
        )

    def demand(self, row: int) -> Demand:
        chain, reply, src, dst = np.unravel_index(self.keys, self._shape)
        member = np.unique(self.fabric.group, return_index=True)[1]
        rates = self.rates[row]
        return Demand(self.fabric, member[src], member[dst], rates, chain, self.chains, reply)

    @property
    def _shape(self) -> tuple[int, int, int, int]:
        groups = len(self.fabric.uplinks)
        return max(1, len(self.chains)), 2, groups, groups

    def _carried_to(self, problem: PlacementProblem) -> "History":
        """In the problem's terms, less the traffic of chains and switches that are gone."""
        names = tuple(chain.name for chain in problem.chains)
        other = replace(self, fabric=problem.fabric, chains=names)
        chain, reply, src, dst = np.unravel_index(self.keys, self._shape)
        chain = np.array(_positions(self.chains, names), np.intp)[chain]
        if problem.fabric is not self.fabric:
            groups = _same_groups(self.fabric, problem.fabric)
            src, dst = groups[src], groups[dst]
        symmetric = np.array([*(each.symmetric for each in problem.chains), False])
        kept = (chain != _GONE) & (src != _GONE) & (dst != _GONE) & (reply <= symmetric[chain])
        keys = np.ravel_multi_index([each[kept] for each in (chain, reply, src, dst)], other._shape)
        return replace(other, keys=keys, rates=self.rates[:, kept], latest=self.latest[kept])


def _positions(names: tuple[str, ...], among: tuple[str, ...]) -> list[int]:
    return [among.index(name) if name in among else _GONE for name in names]


def _same_groups(old: Fabric, new: Fabric) -> Indices:
    """Each old group's number in `new`. Where its hosts have left, their switch stands in."""
    numbers = {uplinks: number for number, uplinks in enumerate(new.uplinks)}
    found = []
    for uplinks in old.uplinks:
        named = ((old.switches[switch], length) for switch, length in uplinks)
        left = tuple(sorted((new.index[at], length) for at, length in named if at in new.index))
        found.append(numbers.get(left, new.group[left[0][0]]) if left else _GONE)
    return np.array(found, np.intp)
