"""Whether the VNFs can leave the switches that go into maintenance, and where to."""

from dataclasses import replace

from ppdc_controller.control import green
from ppdc_controller.control.decide.choice import Choice, require_no_worse
from ppdc_controller.control.decide.decision import Action
from ppdc_controller.control.decide.planning import Planning
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.model.errors import InfeasibleError, UnavailableError
from ppdc_controller.planner.plan import Move, Plan


def plan_evacuation(
    planning: Planning, now: Snapshot, then: Snapshot, pinned: frozenset[str]
) -> Choice:
    """`then` has the switches in maintenance. Other VNFs move only if that makes the room."""
    if now.lost:
        raise UnavailableError("a repair is under way, so ask again")
    scope = then.placed()
    vnfs = {(chain.name, vnf.name): vnf for chain in scope.admitted for vnf in chain.vnfs}
    leaving = {slot: at for slot, at in scope.current.items() if at in then.emptied}
    obstacles = []
    for slot, at in leaving.items():
        vnf = vnfs[slot.chain, slot.vnf]
        what = f"{slot.vnf} of chain {slot.chain}"
        if slot.chain in pinned:
            obstacles.append(f"{what} is pinned to {at}; DELETE /api/v1/pins, or move it")
        elif vnf.switches and then.emptied.issuperset(vnf.switches):
            obstacles.append(f"{what} has no other switch in its `switches`")
        elif vnf.stateful and at in then.servers.unable and slot not in then.down:
            obstacles.append(f"{what} cannot leave {at}, whose agent does not answer")
    if obstacles:
        raise InfeasibleError("; ".join(obstacles))
    staying = green.off_loop(now.priced)[1]
    try:
        choice = planning.place(scope, frozenset(c.name for c in scope.admitted), pinned)
        green.off_loop(_require_as_good, scope, choice.plan, staying)
    except InfeasibleError as error:
        names = ", ".join(dict.fromkeys(slot.vnf for slot in leaving)) or "its traffic"
        raise InfeasibleError(f"there is no room elsewhere for {names}: {error}") from None
    placement = choice.plan.placement.items()
    moves = tuple(
        Move(s, now.current[s], to) for s, to in placement if now.current.get(s, to) != to
    )
    action: Action = "migrate" if moves else choice.action
    reason = f"draining {' '.join(sorted(then.emptied - now.emptied or then.emptied))}"
    return Choice(action, reason, replace(choice.plan, moves=moves), staying)


def _require_as_good(scope: Snapshot, plan: Plan, staying: Plan) -> None:
    """A repair may leave a chain out or break a limit, but nothing forces this move."""
    for chain, _ in plan.refused:
        raise InfeasibleError(f"chain {chain} would be left out")
    require_no_worse(scope.problem(), plan, staying)
