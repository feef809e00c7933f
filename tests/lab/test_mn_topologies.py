import runpy

import networkx as nx
import pytest

from ppdc_controller.model.topologies import from_spec


@pytest.fixture
def build(pytestconfig):
    def build(name, *numbers):
        custom = runpy.run_path(pytestconfig.rootpath / "topologies" / f"{name}.py")
        return custom["topos"][name](*numbers)

    return build


@pytest.mark.parametrize("spec", ["fattree:2", "fattree:4", "fattree:6", "leafspine:2,4,3"])
def test_stock_mininet_gets_the_same_network_as_the_lab(build, spec):
    name, numbers = spec.split(":")
    topo = build(name, *map(int, numbers.split(",")))
    assert nx.utils.edges_equal(topo.links(), from_spec(spec).edges)


@pytest.mark.parametrize("arguments", [("fattree", 3), ("fattree", "x"), ("leafspine", 2, 0)])
def test_a_bad_size_exits_without_setting_off_mininets_clean_up(build, arguments):
    with pytest.raises(SystemExit, match="needs"):
        build(*arguments)
