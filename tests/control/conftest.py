import pytest

from tests.support.in_process import InProcess, firewall


@pytest.fixture
def world(monkeypatch):
    """In service, with a firewall for port 80."""
    return InProcess(monkeypatch, [firewall("web", 80)]).connect().settle()
