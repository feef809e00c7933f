import pytest

from tests.support.simulated_rig import running


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with running(tmp_path_factory.mktemp("api")) as (rig, _):
        yield rig
