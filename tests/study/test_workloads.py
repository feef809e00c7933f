import networkx as nx
import numpy as np
import pytest

from ppdc_controller import InputError, InputWarning
from ppdc_controller.model.topologies import fat_tree
from ppdc_controller.study.compare import load

GRAPH = fat_tree(4)


def made(spec, graph=GRAPH, **options):
    return load(graph, spec, **options)[0]


def pods(workload, ends):
    return np.array([GRAPH.nodes[workload.fabric.endpoints[end]]["pod"] for end in ends])


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "trace").write_text(text, encoding)
        workload = made(tmp_path / "trace", **options)
        demand = workload.demand(0)
        return {demand.flow(i)[:2]: rates for i, rates in enumerate(workload.rates.T.tolist())}

    return read


@pytest.mark.parametrize("delays", [False, True])
def test_the_papers_mix_of_flows(delays):
    workload = made("paper:flows=20000,floor=true", delays=delays)
    rack = [next(iter(GRAPH[name])) for name in workload.fabric.endpoints]
    local = [rack[a] == rack[b] for a, b in zip(workload.src, workload.dst, strict=True)]
    assert np.mean(local) == pytest.approx(0.8 + 0.2 / 8, abs=0.01)
    shares = np.histogram(workload.rates.max(axis=0), [0, 3000, 7000, 10000])[0] / 20000
    assert shares == pytest.approx([0.25, 0.7, 0.05], abs=0.01)


@pytest.mark.parametrize(("floor", "least"), [("false", 0), ("true", 0.2)])
def test_two_zones_follow_equation_9_three_hours_apart(floor, least):
    day = [2 * (h if h <= 6 else 12 - h) / 12 * 0.8 + least for h in range(13)]
    full = made("paper:flows=2,floor=true").rates.max(axis=0)
    east, west = (made(f"paper:flows=2,floor={floor}").rates / full).T
    assert east == pytest.approx(day + [least] * 3)
    assert west == pytest.approx([least] * 3 + day)


@pytest.mark.parametrize("spec", ["paper", "zones", "hot-pod", "hot-spot"])
def test_a_seed_fixes_the_flows_with_or_without_delays(spec):
    one, same, other = made(spec), made(spec, delays=True), made(spec, seed=1)
    assert np.array_equal(one.rates, same.rates) and np.array_equal(one.dst, same.dst)
    assert not np.array_equal(one.rates, other.rates)
    links = same.fabric.distance[one.fabric.distance == 1]
    assert 1 <= links.min() < 1.2 and 1.8 < links.max() <= 2


def test_each_zone_keeps_to_its_own_pods():
    workload = made("zones")
    early = workload.rates[1] > 0
    for ends in (workload.src, workload.dst):
        assert set(pods(workload, ends[early])) == {0, 1}
        assert set(pods(workload, ends[~early])) == {2, 3}


def test_one_pod_is_hot():
    workload = made("hot-pod:flows=5000")
    assert np.mean(pods(workload, workload.src) == 0) == pytest.approx(0.85, abs=0.02)


def test_the_hot_spot_moves_and_the_total_stays():
    workload = made("hot-spot:steps=8,dwell=2")
    by_pod = np.array([np.bincount(pods(workload, workload.src), row) for row in workload.rates])
    assert by_pod.max(axis=1) == pytest.approx(np.full(8, 0.8 * by_pod[0].sum()))
    hot = by_pod.argmax(axis=1).tolist()
    assert hot[::2] == hot[1::2] and len(set(hot)) == 4


def test_switches_send_where_there_are_no_hosts():
    assert set(made("hot-spot", nx.cycle_graph(5)).src) == set(range(5))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("step,src,dst,rate\n10,h1,h2,1\n9,h1,h2,1.5\n10,h3,h4,7\n10,h1,h2,2\n", "utf-8"),
        (
            "Export\n\nSource;Target;Rate;Time\r\nh1;h2;1,5;2024-03-01 15:00+02:00\r\n;;;\r\n"
            "# noon\r\nh1;h2;3;2024-03-01T14:00:00Z\r\nh3;h4;7;2024-03-01 14:00\r\n",
            "utf-16",
        ),
    ],
)
def test_a_time_series(read, text, encoding):
    assert read(text, encoding) == {("h1", "h2"): [1.5, 3], ("h3", "h4"): [0, 7]}


def test_a_coflow_splits_each_reducers_bytes_over_its_mappers(read):
    trace = "3 2\n1 0 2 0 1 2 2:10.0 1:4\n\n2 25000 1 0 1 2:1.0\n"
    assert read(trace, step_seconds=10) == {
        ("h1", "h3"): [2, 0, 0],
        ("h1", "h5"): [5, 0, 1],
        ("h3", "h3"): [2, 0, 0],
        ("h3", "h5"): [5, 0, 0],
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("src,dst,rate\nh1,h2,1\n", ":1: a time series needs"),
        ("step,src,dst,rate\n", "no rows"),
        ("step,src,dst,rate\n0,h1,h2,1\n31/31/24,h1,h2,1\n", ":3: the time must be"),
        ("step,src,dst,rate\n0,h1,h2,1\n2024-01-01,h1,h2,1\n", ":3: .* mix dates"),
        ("step,src,dst,rate\n0,h1,h99,1\n", ":2: unknown node 'h99'"),
        ("step,src,dst,rate\n0,h1,h2,-1\n", ":2: the rate"),
        ("step,src,dst,rate,chain\n0,h1,h2,1,a\n0,h1,h2,1,b\n", ":3: .* one chain"),
        ("3 2\n1 0 1 0 1 2:1\n", ":1: 2 coflows are announced"),
        ("3 1\n\n1 0 1 3 1 2:1\n", ":3: rack 3 is not"),
        ("3 1\n1 0 2 0\n", ":2: the line ends early"),
        ("3 1\n1 0 1 0 2 2:1\n", ":2: 2 reducers"),
        ("3 1\n1 0 0 1 2:1\n", ":2: .* needs a mapper"),
        ("3 1\n1 0 1 0 1 2:nan\n", ":2: the size"),
        ("3 2\n1 0 1 0 1 2:1\n2 1e300 1 0 1 2:1\n", "exceed"),
        ("9 1\n1 0 1 0 1 2:1\n", "9 racks, the topology only 8"),
    ],
)
def test_a_bad_file_is_refused_at_its_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("spec", ["paper", "zones", "hot-pod", "hot-spot"])
def test_a_split_topology_runs_on_its_largest_component(spec):
    with pytest.warns(InputWarning, match="3 of 6 nodes, without X, Y, Z"):
        workload = made(spec, nx.Graph(["XY", "AB", "BC", "ZZ"]))
    assert workload.fabric.endpoints == ("A", "B", "C")


def test_a_spare_switch_splits_no_hosts():
    graph = GRAPH.copy()
    graph.add_node("spare")
    assert "spare" in made("paper", graph).fabric.switches
