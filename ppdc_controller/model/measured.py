"""A chain as the planner sees it once its traffic ratios have been measured."""

from collections.abc import Sequence

from ppdc_controller.model.chain import Chain


class MeasuredChain(Chain):
    """Costs follow the measurements. Rules and the choice of replica follow `configured`."""

    original: Chain
    legs: tuple[tuple[float, ...], tuple[float, ...]]  # toward the server, and of replies

    @classmethod
    def of(cls, chain: Chain, forward: Sequence[float], back: Sequence[float]) -> "MeasuredChain":
        """With these bytes on each leg for a byte of demand, listed from the client's end."""
        return cls.model_construct(
            **dict(chain), original=chain, legs=(tuple(forward), tuple(back))
        )

    @property
    def configured(self) -> Chain:
        return self.original

    def volumes(self, reply: bool = False) -> list[float]:
        return list(self.legs[reply])
