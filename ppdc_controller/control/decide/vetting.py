"""Checks an answer again in the controller, as users' code could have changed its own process."""

from ppdc_controller.control.decide.choice import Choice
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.decide.worker.runner import PlannerError
from ppdc_controller.model.errors import InputError
from ppdc_controller.planner.pricing import locate


def require_allowed(snapshot: Snapshot, choice: Choice) -> None:
    problem = snapshot.problem(with_traffic=False)
    try:
        for plan in filter(None, (choice.plan, choice.staying)):
            locate(problem, plan.placement)
            for _, *switches in plan.assignment:
                for switch in switches:
                    problem.fabric.locate(switch)
    except InputError as error:
        author = choice.plan.policy or choice.plan.algorithm
        raise PlannerError(f"{author} gave a placement that is not allowed: {error}") from None
