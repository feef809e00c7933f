"""The network, its configuration and its traffic, step by step."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ppdc_controller.formats.names import Names
from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.model.demand import Demand
from ppdc_controller.planner.problem import PlacementProblem


class Step(NamedTuple):
    """A time in which nothing changes but the placement.

    `problem` has the true rates. If it has a `current`, something other than the policy put the
    VNFs there as the step began. `unserved` is the rate of the flows that are cut off.
    """

    start: float
    seconds: float
    problem: PlacementProblem
    planner: PlannerConfig
    unserved: float = 0.0


class Timeline(ABC):
    """With no `window`, as in a recording, each step begins with a review of its own rates."""

    names: Names | None = None  # gives switches back as the graph's own nodes
    window: float | None = None  # seconds over which rates are measured

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def step(self, number: int) -> Step: ...

    def measured(self, number: int, now: float) -> Demand:
        """The rates over the window that ends at `now`, on the fabric of this step."""
        return self.step(number).problem.demand
