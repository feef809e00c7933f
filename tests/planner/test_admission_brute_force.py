"""CPU, delay and admission against a checker and a brute force that share no code with them."""

import re

import pytest

from tests.support.admission import cases
from tests.support.admission.brute_force import faults, optimum
from tests.support.admission.case import Checker
from tests.support.admission.highs import highs_placement


@pytest.mark.parametrize("seed", range(10))
def test_a_small_case_gets_the_best_admission_and_true_claims(seed):
    assert faults(cases.small(seed), time_limit=None)[0] == {}


def test_the_brute_force_and_the_milp_agree():
    """The two judges check each other, on cases cut down to what the MILP takes."""
    for seed in range(12):
        case = cases.small(seed)
        case.running, case.flows = {}, [flow for flow in case.flows if not flow[4]]
        for chain in case.config["chains"]:
            chain.update(replicas=1, required=False, symmetric=False)
        checker = Checker(case)
        verdict = checker.check(highs_placement(checker)[0])
        assert not verdict.broken
        assert checker.rank(verdict.admitted) == optimum(checker)[0]


@pytest.mark.parametrize("key", ["max_delay", "cpu"])
@pytest.mark.parametrize("seed", range(3))
def test_the_least_value_in_a_refusal_admits_the_chain_and_no_less_does(seed, key):
    case = cases.small(seed)
    chain = case.config["chains"][0]
    chain.update(required=False, replicas=1, max_delay="1s")
    # One VNF needs cores, since a reason gives the least for each VNF by itself.
    chain["vnfs"] = [{"name": "a", "traffic_ratio": 2}, {"name": "b", "cpu": 1, "cpu_per_gbit": 3}]
    links = [{"between": link["between"], "delay": link["delay"]} for link in case.config["links"]]
    case.config.update(chains=[chain], links=links, switches={"capacity": 2})
    case.running, case.flows = {}, [flow for flow in case.flows if flow[3] == chain["name"]]

    def limit_to(value):
        if key == "cpu":
            case.config["switches"]["cpu"] = value
        else:
            chain["max_delay"] = f"{value}ms"

    limit_to(0.01)
    (refusal,) = case.plan().refused
    assert key in refusal.reason
    least = float(re.search(r"at least ([\d.]+)", refusal.reason)[1])
    limit_to(least)
    verdict = Checker(case).check_plan(case.plan())
    assert verdict.admitted and not verdict.broken
    limit_to(least * 0.99)
    assert optimum(Checker(case))[0] == Checker(case).rank(set())
