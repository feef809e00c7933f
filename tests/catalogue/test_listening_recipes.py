"""The web's traffic goes to a recipe's program, and all other traffic passes its instance."""

import json

import pytest

from tests.catalogue.case import CASES
from tests.catalogue.judge import Trial
from tests.catalogue.testbed import Testbed
from tests.support.images import load_image
from tests.support.network import require_private_network
from tests.support.recipes import recipe_chains, recipe_programs

pytestmark = pytest.mark.long

SERVERS, ADDRESS = "10.0.0.8/29", "10.0.0.12"
_ANY_PROXY = {
    "the server sees the client's address",
    "the client's source port",
    "an address is one server",
    "HTTP with TCP Fast Open",
}
_REFUSED_BY_THE_RULE_SET = {  # which allows no PUT, and no /../ in a path
    "Expect: 100-continue",
    "a chunked upload",
    "a GET after a PUT",
    "a URL and headers as they were written",
}
_NGINX_DEFAULTS = {  # small buffers, whole answers, and one connection for each request
    "a large cookie and URL",
    "a large response header",
    "server-sent events",
    "WebSocket",
    "a login that is bound to its connection",
    "a server that closes an idle connection",
}
JOBS = {"haproxy": _ANY_PROXY, "waf": _ANY_PROXY | _REFUSED_BY_THE_RULE_SET | _NGINX_DEFAULTS}


class RecipeTrial(Trial):
    def __init__(self, testbed, recipe):
        [chain] = recipe_chains(recipe)
        vnfs = [{**vnf, "address": ADDRESS} for vnf in chain["vnfs"]]
        super().__init__(testbed, [{**chain, "match": {"dst": SERVERS}, "vnfs": vnfs}])
        self._jobs = JOBS[recipe]

    def address_of(self, case):
        is_web = (case.protocol, case.port, case.to) == ("tcp", 80, None)
        return ADDRESS if is_web else super().address_of(case)

    def jobs(self):
        return self._jobs


@pytest.fixture(scope="module")
def testbed(tmp_path_factory):
    require_private_network()
    load_image()
    with Testbed(tmp_path_factory.mktemp("catalogue")) as testbed:
        testbed.build()
        programs = {"programs": recipe_programs(*JOBS)}
        (testbed.folder / "agent.yaml").write_text(json.dumps(programs))
        yield testbed


@pytest.mark.parametrize("recipe", JOBS)
def test_a_recipe_differs_by_its_programs_job(testbed, recipe):
    assert JOBS[recipe] <= CASES.keys()
    RecipeTrial(testbed, recipe).check(set())
