"""The chains in force: the file's, amended over REST."""

from collections.abc import Iterable
from typing import NamedTuple

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError, NotFoundError
from ppdc_controller.planner.solve import require_fit
from ppdc_controller.steering.compile import tags_needed
from ppdc_controller.steering.tags import TAG_COUNT


class Amendment(NamedTuple):
    name: str
    chain: Chain | None  # None deletes it
    before: str | None  # the chain that it was asked to precede
    replaced: Chain | None  # what the file said then


class RunningConfig(NamedTuple):
    """The later change to a chain holds: an amendment ends when the file changes that chain."""

    file: Config
    amendments: tuple[Amendment, ...] = ()
    # Where a chain went depended on the others at the time, so a replay might reorder them.
    order: tuple[str, ...] = ()

    def config(self) -> Config:
        chains = list(self.file.chains)
        for amendment in self.amendments:
            _amend(chains, amendment)
        if self.order:
            chains.sort(key=lambda chain: self.order.index(chain.name))
        return self.file.with_chains(chains)

    def put(self, chain: Chain, before: str | None) -> "RunningConfig":
        chains = self.config().chains
        if before is not None and (before == chain.name or not _named(chains, before)):
            raise InputError(f"before: there is no other chain named {before!r}")
        amendment = Amendment(chain.name, chain, before, _named(self.file.chains, chain.name))
        names = [each.name for each in self.amendments]
        if before is None and chain.name in names and _named(chains, chain.name):
            at = names.index(chain.name)  # a chain that is replaced keeps its place
            amendment = amendment._replace(before=self.amendments[at].before)
            return self._replace(
                amendments=(*self.amendments[:at], amendment, *self.amendments[at + 1 :]),
                order=_names(chains),
            )
        _amend(amended := list(chains), amendment)
        return RunningConfig(self.file, (*self._others(chain.name), amendment), _names(amended))

    def delete(self, name: str) -> "RunningConfig":
        chains = self.config().chains
        if not _named(chains, name):
            raise NotFoundError(f"there is no chain named {name!r}")
        in_file = _named(self.file.chains, name)
        deletion = [Amendment(name, None, None, in_file)] if in_file else []
        order = _names(chain for chain in chains if chain.name != name)
        return RunningConfig(self.file, (*self._others(name), *deletion), order)

    def with_file(self, file: Config) -> "RunningConfig":
        kept = (e for e in self.amendments if _alike(_named(file.chains, e.name), e.replaced))
        running = RunningConfig(file, tuple(kept))
        same_list = _names(file.chains) == _names(self.file.chains)
        if same_list and running.amendments == self.amendments:
            return running._replace(order=self.order)
        return running

    def _others(self, name: str) -> list[Amendment]:
        return [each for each in self.amendments if each.name != name]


def require_runnable(config: Config, edge_switches: int) -> None:
    config.require_agent()
    require_fit(config)
    if (needed := tags_needed(config.chains) + edge_switches) > TAG_COUNT:
        raise InputError(
            f"out of VLAN tags: these chains need {needed} and there are {TAG_COUNT}; each VNF "
            "takes one a replica and direction, and each edge switch one"
        )


def _names(chains: Iterable[Chain]) -> tuple[str, ...]:
    return tuple(chain.name for chain in chains)


def _named(chains: Iterable[Chain], name: str | None) -> Chain | None:
    return next((chain for chain in chains if chain.name == name), None)


def _alike(now: Chain | None, then: Chain | None) -> bool:
    """State files of format 1 do not say whether a `traffic_ratio` of 1 was written out."""
    if now is None or then is None or now.shape != then.shape:
        return now == then
    vnfs = tuple(
        old.model_copy(update={"traffic_ratio": 1.0})
        if (old.traffic_ratio, new.traffic_ratio) == (None, 1)
        else old
        for old, new in zip(then.vnfs, now.vnfs, strict=True)
    )
    return now == then.model_copy(update={"vnfs": vnfs})


def _amend(chains: list[Chain], amendment: Amendment) -> None:
    new, old = amendment.chain, _named(chains, amendment.name)
    at = chains.index(old) if old else None
    if old:
        chains.remove(old)
    if new is None:
        return
    if anchor := _named(chains, amendment.before):
        at = chains.index(anchor)
    elif at is None:
        # Last, unless a broader chain would take all of its traffic.
        broader = (
            i for i, c in enumerate(chains) if c.match != new.match and c.match.covers(new.match)
        )
        at = next(broader, len(chains))
    chains.insert(at, new)
