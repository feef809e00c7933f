"""CPU, delay and admission against a checker and a brute force that share no code with them."""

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
