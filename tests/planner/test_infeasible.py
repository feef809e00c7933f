"""A problem with no placement names the pin or the VNFs to blame. Brute force is the judge."""

import itertools
import random
import re
from collections import Counter

import pytest

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.errors import InfeasibleError
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.placement import Slot
from ppdc_controller.model.topologies import linear
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import solve

FABRIC = Fabric(linear(5))


def problem(limits, replicas=1, **more):
    vnfs = [{"name": name, "switches": switches} for name, switches in limits.items()]
    chain = Chain.model_validate({"name": "c", "vnfs": vnfs, "replicas": replicas})
    return PlacementProblem(FABRIC, (chain,), Demand.of(FABRIC, []), **more)


def fits(limits, capacity):
    choices = itertools.product(*(each or FABRIC.switches for each in limits))
    return any(max(Counter(choice).values()) <= capacity for choice in choices)


def test_the_vnfs_that_are_named_do_not_fit_even_alone():
    rng, refusals = random.Random(0), 0
    for _ in range(150):
        capacity, narrow = rng.randint(1, 2), FABRIC.switches[:3]
        limits = {f"v{n}": rng.sample(narrow, rng.randint(0, 2)) or None for n in range(5)}
        if fits(limits.values(), capacity):
            solve(problem(limits, capacity=capacity))
            continue
        with pytest.raises(InfeasibleError, match="are limited to") as refusal:
            solve(problem(limits, capacity=capacity))
        named = [limits[name] for name in re.findall(r"v\d", str(refusal.value))]
        assert all(named) and not fits(named, capacity)
        refusals += 1
    assert refusals > 10


@pytest.mark.parametrize(
    ("limits", "more", "cause"),
    [
        ({"a": None}, {"exclude": {"s2"}}, "a is pinned to s2, which is in switches.exclude"),
        ({"a": None}, {"capacity": {"s2": 0}}, "a is pinned to s2, whose switches.capacity is 0"),
        ({"a": ["s1"]}, {}, "a is pinned to s2, which is not among its `switches`"),
        ({"a": None, "b": ["s2"]}, {}, r"a \(pinned\).* do not fit: they are limited to s2"),
    ],
)
def test_a_pin_is_named(limits, more, cause):
    current = {Slot("c", 0, "a"): "s1", Slot("c", 1, "a"): "s2"}
    with pytest.raises(InfeasibleError, match=f"{cause}.*remove the pin"):
        solve(problem(limits, 2, current=current, pinned=frozenset("c"), **more))
