"""CPU, delay and admission in `plan`, plug-ins and the simulator, on cases worked out on paper."""

import networkx as nx
import pytest

from ppdc_controller import InputError, plan

GBIT = 125e6
LINE = nx.path_graph(["a", "b", "c"])
FLOW = [("a", "c", GBIT)]


def chain(name="default", vnf=(), **keys):
    return {"name": name, "vnfs": [{"name": "f", **dict(vnf)}], **keys}


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"chains": [chain(vnf={"cpu": 1})], "switches": {"cpu": 4}}, "servers' cores"),
        ({"chains": [chain(max_delay="1s")], "fabric": {"delay": 0}}, "a max_delay"),
        ({"chains": [chain(required=False)]}, "chains that are not required"),
    ],
)
def test_the_papers_algorithms_do_not_ignore_a_limit(config, cause):
    with pytest.raises(InputError, match=f"dp cannot plan for {cause}.*use exact"):
        plan(LINE, FLOW, config=config, algorithm="dp")
