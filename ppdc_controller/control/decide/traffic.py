"""The chains and flows that the planner gets once the VNFs' ratios have been measured."""

import operator
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Literal, NamedTuple

from ppdc_controller.control.traffic.downlinks import Downlink
from ppdc_controller.control.traffic.ratios import Key, Measured
from ppdc_controller.model.chain import Chain, Vnf
from ppdc_controller.model.demand import Flow
from ppdc_controller.model.measured import MeasuredChain


class Ratio(NamedTuple):
    chain: str
    vnf: str
    reply: bool
    ratio: float
    source: Literal["configured", "measured", "default"]


class Traffic:
    """A VNF that answers by itself, as a cache does, sends replies that no counter of a flow sees.

    The demand for such a chain's replies is therefore what that VNF sends, and the legs behind
    it carry a part of that. Remembered demand then keeps its meaning as the ratio changes.
    """

    def __init__(self, chains: Sequence[Chain], measured: Mapping[Key, Measured]) -> None:
        self._configured, self._measured = chains, measured
        self._answered: dict[str, float] = {}  # bytes a second, by chain
        self.chains = tuple(map(self._with_ratios, chains))

    def ratios(self) -> list[Ratio]:
        return [
            self._ratio(chain, vnf, reply)
            for chain in self._configured
            for vnf in chain.vnfs
            for reply in chain.directions
        ]

    def flows(self, counted: Iterable[Flow], downlinks: Mapping[str, Downlink]) -> Iterator[Flow]:
        held: dict[str, list[Flow]] = defaultdict(list)
        uncounted = {link: link.rate for link in downlinks.values()}
        for flow in counted:
            if flow.dst in downlinks and flow.dst != flow.src:
                uncounted[downlinks[flow.dst]] -= flow.rate
            if flow.chain in self._answered:
                held[flow.chain].append(flow)
            else:
                yield flow
        for name, flows in held.items():
            yield from (flow for flow in flows if not flow.reply)
            replies = _replies(flows, self._answered[name], downlinks, uncounted)
            yield from (Flow(src, dst, rate, name, True) for (src, dst), rate in replies.items())

    def _ratio(self, chain: Chain, vnf: Vnf, reply: bool) -> Ratio:
        key = chain.name, vnf.name, reply
        if configured := vnf.ratio(reply):
            return Ratio(*key, configured, "configured")
        found = self._measured.get(key)
        if found and found.vnf.function == vnf.function:
            return Ratio(*key, found.ratio, "measured")
        return Ratio(*key, 1.0, "default")

    def _with_ratios(self, chain: Chain) -> Chain:
        if not chain.stateful:
            return chain
        there = [self._ratio(chain, vnf, False) for vnf in chain.vnfs]
        back = [self._ratio(chain, vnf, True) for vnf in chain.vnfs[::-1]]
        forward, replies = (
            list(accumulate((each.ratio for each in way), operator.mul, initial=1.0))
            for way in (there, back)
        )
        growing = [
            (volume, each)
            for volume, each in zip(replies[1:], back, strict=True)
            if chain.symmetric and each.source == "measured" and each.ratio > 1
        ]
        if growing:
            unit, most = max(growing)
            self._answered[chain.name] = self._measured[most.chain, most.vnf, True].output
            replies = [volume / unit for volume in replies]
        return MeasuredChain.of(chain, forward, replies[::-1])


def _replies(
    flows: Sequence[Flow],
    total: float,
    downlinks: Mapping[str, Downlink],
    uncounted: Mapping[Downlink, float],
) -> dict[tuple[str, str], float]:
    """Shares `total` among the pairs.

    What the servers did not send goes by what each client's port gets beyond the counted flows.
    Within a port, or with no reading of it, it goes by what clients send, since requests and
    acknowledgements grow with a download.
    """
    sent = {(flow.src, flow.dst): flow.rate for flow in flows if flow.reply}
    asked = {(flow.dst, flow.src): flow.rate for flow in flows if not flow.reply}
    counted, asking = sum(sent.values()), sum(asked.values())
    if total <= counted or not asking:
        return {pair: rate * total / counted for pair, rate in sent.items()}
    by_port: dict[Downlink | None, float] = defaultdict(float)
    for (_, client), rate in asked.items():
        by_port[downlinks.get(client)] += rate
    owed = {
        pair: uncounted[link] * rate / by_port[link]
        if (link := downlinks.get(pair[1]))
        else total * rate / asking - sent.get(pair, 0.0)
        for pair, rate in asked.items()
    }
    owed = {pair: rate for pair, rate in owed.items() if rate > 0} or asked
    all_owed = sum(owed.values())
    for pair, rate in owed.items():
        sent[pair] = sent.get(pair, 0.0) + (total - counted) * rate / all_owed
    return sent
