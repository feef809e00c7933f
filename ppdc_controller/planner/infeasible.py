"""Names the pin, or the few VNFs, that leave a problem with no placement."""

from ppdc_controller.model.placement import Slot
from ppdc_controller.planner.problem import PlacementProblem


def conflict(problem: PlacementProblem) -> str | None:
    """None where neither pins nor the VNFs' own `switches` are to blame."""
    room = dict(zip(problem.fabric.switches, problem.capacities().tolist(), strict=True))
    allowed: dict[Slot, list[str]] = {}
    pins = set()
    for chain in problem.chains:
        pinned = problem.replicas_of(chain) if chain.name in problem.pinned else []
        for number in pinned or [0]:
            for vnf, slot in zip(chain.vnfs, chain.slots(number), strict=True):
                if pinned and (pin := problem.current.get(slot)):
                    if why := _barred(problem, pin, room[pin], vnf.switches):
                        return f"{slot.vnf} is pinned to {pin}, {why}; remove the pin first"
                    allowed[slot] = [pin]
                    pins.add(slot)
                elif usable := [name for name in vnf.switches or () if room.get(name)]:
                    allowed[slot] = usable
    if not (rivals := _rivals(allowed, room)):
        return None
    switches = sorted({name for slot in rivals for name in allowed[slot]})
    several = len(problem.chains) > 1
    names = [
        f"{slot.chain}/" * several + slot.vnf + " (pinned)" * (slot in pins) for slot in rivals
    ]
    cures = ["raise switches.capacity"]
    cures += ["add to their `switches`"] * (not pins.issuperset(rivals))
    cures += ["remove the pin"] * (not pins.isdisjoint(rivals))
    return (
        f"{' and '.join(names)} do not fit: they are limited to {', '.join(switches)}, with room "
        f"for {sum(room[name] for name in switches)}; {' or '.join(cures)}"
    )


def _barred(
    problem: PlacementProblem, pin: str, room: int, switches: tuple[str, ...] | None
) -> str | None:
    if pin in problem.exclude:
        return "which is in switches.exclude"
    if not room:
        return "whose switches.capacity is 0"
    return "which is not among its `switches`" if switches and pin not in switches else None


def _rivals(allowed: dict[Slot, list[str]], room: dict[str, int]) -> list[Slot]:
    """VNFs that outnumber the places open to them: those that a failed augmenting search meets."""
    holders: dict[str, list[Slot]] = {name: [] for name in room}

    def seat(slot: Slot, tried: set[str]) -> bool:
        for name in allowed[slot]:
            if name not in tried:
                tried.add(name)
                if len(holders[name]) >= room[name]:
                    left = next((other for other in holders[name] if seat(other, tried)), None)
                    if left is None:
                        continue
                    holders[name].remove(left)
                holders[name].append(slot)
                return True
        return False

    for slot in allowed:
        if not seat(slot, tried := set[str]()):
            met = {slot, *(other for name in tried for other in holders[name])}
            return [each for each in allowed if each in met]
    return []
