import secrets

import pytest

from tests.support.etcd import EtcdCluster


@pytest.fixture(scope="session")
def etcd(tmp_path_factory):
    """One member, for the tests that leave it running."""
    with EtcdCluster(tmp_path_factory.mktemp("etcd")) as cluster:
        yield cluster


@pytest.fixture
def config(etcd):
    return etcd.config(name=f"t{secrets.token_hex(4)}")
