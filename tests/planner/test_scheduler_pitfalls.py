"""Mistakes that other schedulers and placement tools have reported, tried on this planner."""

import networkx as nx
import pytest

import ppdc_controller as ppdc
from tests.support.admission.case import GBIT, Case, Checker
from tests.support.admission.cases import chain_of


def line(cores, *chains, delays=(), running=()):
    """Switches s0, s1... in a row with these cores. A chain is its Gbit/s, VNFs and other keys.

    Every chain runs from the first switch to the last, and is optional unless it says otherwise.
    """
    names = [f"s{i}" for i in range(len(cores))]
    written, flows = [], []
    for number, (rate, vnfs, keys) in enumerate(chains):
        named = [{"name": f"f{j}", **vnf} for j, vnf in enumerate(vnfs)]
        written.append(chain_of(number, named, **{"required": False} | keys))
        flows.append((names[0], names[-1], rate * GBIT, f"c{number}", False))
    config = {
        "planner": {"mu": 1},
        "switches": {"capacity": 100, "cpu": dict(zip(names, cores, strict=True))},
        "links": [{"between": names[i : i + 2], "delay": d} for i, d in enumerate(delays)],
        "chains": written,
    }
    return Case("line", nx.path_graph(names), config, flows, dict(running))


def admitted(case):
    verdict = Checker(case).check_plan(case.plan())
    assert not verdict.broken
    return verdict.admitted


@pytest.mark.parametrize("required", [False, True])
@pytest.mark.parametrize("key", ["cpu", "cpu_per_gbit"])
def test_fractions_that_fill_a_server_exactly_fit(key, required):
    """0.1 + 0.2 is above 0.3 in floats: kai-scheduler/KAI-Scheduler#2209."""
    chains = [(1, [{key: cores}], {"required": required}) for cores in (0.1, 0.2)]
    assert admitted(line([0.3, 0], *chains)) == {"c0", "c1"}


def test_fractions_of_a_core_are_not_rounded():
    """750 millicores counted as a whole core: containers/nri-plugins#632."""
    assert len(admitted(line([3, 0], *[(1, [{"cpu": 0.75}], {})] * 5))) == 4
    assert len(admitted(line([2.9999, 0], *[(1, [{"cpu": 0.75}], {})] * 5))) == 3


def test_a_server_of_no_cores_is_not_unlimited():
    """A capacity of 0 skipped the check: kubernetes/kubernetes#10962."""
    assert admitted(line([0, 0], (1, [{"cpu": 0.001}], {}), (1, [{}], {}))) == {"c1"}


def test_a_vnf_that_needs_no_cores_fits_on_a_full_server():
    """A request of 0 was refused where nothing was left: kubernetes/kubernetes#116408."""
    chains = (1, [{"cpu": 2}], {"required": True}), (1, [{"switches": ["s0"]}], {})
    assert admitted(line([2, 0], *chains)) == {"c0", "c1"}


def test_vnfs_of_one_chain_do_not_each_take_the_same_core():
    """Two parts of one request were checked apart, and left a host at -1: ystia/yorc#426."""
    case = line([1, 0, 1], (1, [{"cpu": 1}] * 2, {}), (9, [{"cpu": 0.6}] * 3, {}))
    assert admitted(case) == {"c0"}


def test_a_running_chain_does_not_compete_with_its_old_self():
    """An update was placed before the old allocation was given back: hashicorp/nomad#2875."""
    chains = (1, [{"cpu": 1.2}], {}), (1, [{"cpu": 1.2}] * 3, {})
    before = line([5, 0], (1, [{"cpu": 4}], {})).plan()
    assert admitted(line([5, 0], *chains, running=before.placement)) == {"c0", "c1"}


def test_a_newcomer_that_cannot_fit_evicts_nothing_and_holds_nothing():
    """Jobs died for one that never started, and what was freed stayed unused: ROCm/spur#888,
    kubernetes-retired/kube-batch#446."""
    chains = (1, [{"cpu": 2}], {}), (9, [{"cpu": 2}] * 3, {}), (0.5, [{"cpu": 2}], {})
    case = line([2, 2], *chains, running={("c0", 0, "f0"): "s0"})
    assert admitted(case) == {"c0", "c2"}
    assert not case.plan().moves


def test_two_chains_do_not_take_turns_at_one_place():
    """Victim and preemptor changed places for days: kubernetes/kubernetes#130429."""
    running = {}
    for rates in ((2, 1), (1, 2), (1, 1), (0, 50)):
        case = line([1, 0], *[(rate, [{"cpu": 1}], {}) for rate in rates], running=running)
        running = case.plan().placement
        assert {slot.chain for slot in running} == {"c0"}


def test_a_required_chain_evicts_no_more_than_it_needs():
    """Eleven jobs were cancelled for two that needed one machine each: ROCm/spur#888."""
    old = [(rate, [{"cpu": 1}], {}) for rate in (3, 1, 2)]
    running = {(f"c{i}", 0, "f0"): f"s{i}" for i in range(3)}
    case = line([1, 1, 1], *old, (0.1, [{"cpu": 1}], {"required": True}), running=running)
    assert admitted(case) == {"c0", "c2", "c3"}


@pytest.mark.parametrize(("bound", "fits"), [("0.7ms", True), ("699us", False)])
def test_each_link_and_vnf_delays_a_packet_once(bound, fits):
    """VNFs' delays were left out, and flows' delays added up: CN-UPB/B-JointSP#10 and #11."""
    vnfs = [{"delay": "0.1ms"}, {"delay": "300us"}]
    case = line([1, 1, 1], (1, vnfs, {"max_delay": bound}), delays=["0.1ms", "0.0002s"])
    case.flows += [("s0", "s1", GBIT, "c0", False)] * 2
    assert bool(admitted(case)) == fits


def test_the_delay_of_a_repaired_chain_counts_its_new_paths():
    """A repair lost the links between VNFs, and so their delay: CN-UPB/B-JointSP#8."""
    vnfs = [{"cpu": 1, "switches": ["s2"]}, {"cpu": 1}]
    running = {("c0", 0, "f0"): "s2", ("c0", 0, "f1"): "s2"}

    def shrunk(bound):
        chain = 1, vnfs, {"max_delay": bound, "required": True}
        return line([1, 0, 1], chain, delays=["1ms", "1ms"], running=running)

    assert shrunk("6ms").plan().delays == {"c0": pytest.approx(0.006)}
    with pytest.raises(ppdc.InputError, match="c0"):
        shrunk("5.9ms").plan()
