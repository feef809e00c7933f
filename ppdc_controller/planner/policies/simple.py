"""The policies that keep no history of the traffic."""

from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.planner.evaluate import evaluate
from ppdc_controller.planner.policies.gain import Advice, Reviewer
from ppdc_controller.planner.policies.planner import OnlinePlanner
from ppdc_controller.planner.problem import PlacementProblem


class Never(Reviewer):
    def review(self, problem: PlacementProblem, now: float, config: PlannerConfig) -> Advice:
        staying = evaluate(problem, problem.current, config.algorithm)
        return Advice(False, "the policy is never to move", staying, staying)


class Latest(OnlinePlanner):
    """The paper's rule: move whenever that pays at the latest rates."""

    def review(self, problem: PlacementProblem, now: float, config: PlannerConfig) -> Advice:
        return super().review(problem, now, config.model_copy(update={"memory": 0.0}))
