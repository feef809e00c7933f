"""Settings shared by every test."""

import sys
from contextlib import closing

import pytest
from hypothesis import HealthCheck, settings

# The same examples on every run and machine, however busy it is.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def fork_server():
    if sys.platform != "linux":
        yield
        return
    from tests.support.fork_server import ForkServer
    from tests.support.network import Controller

    with closing(ForkServer()) as Controller.fork_server:
        yield
